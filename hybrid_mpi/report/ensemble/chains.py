"""How the chains of `hybrid` behaved."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from hybrid_mpi.analysis import Results
from hybrid_mpi.analysis.formats import ABSENT
from hybrid_mpi.analysis.summary import of_pair
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.report.style import BLUE, new_figure

HEADING = ("scenario", "chains", "acceptance", "median gap", "largest gap", "ξ", "not converged", "at floor")
SMALLEST_GAP = 1e-8


def chain_table(shells: Mapping[str, Results], scenarios: Sequence[str]) -> list[list[str]]:
    rows = []
    for (label, results), scenario in product(shells.items(), scenarios):
        acceptance, gap, xi2 = (
            _ran(results, name, [scenario]) for name in ("chain_acceptance", "chain_gap", "xi2")
        )
        numbers = [ABSENT] * 4
        if len(gap):
            values = (np.median(gap), gap.max(), np.sqrt(np.median(xi2)))
            numbers = [f"{np.median(acceptance):.2f}", *(f"{value:.1e}" for value in values)]
        flags = results.read("flags", scenario, "hybrid")
        counts = (np.count_nonzero(flags & int(flag)) for flag in (Flag.NOT_CONVERGED, Flag.AT_FLOOR))
        rows.append([of_pair(label, scenario), str(len(gap)), *numbers, *map(str, counts)])
    return rows


def chain_figures(results: Results, scenarios: Sequence[str]) -> dict[str, Figure]:
    """Histograms over all scenarios, by what they show; none if no chain ran."""
    gap = _ran(results, "chain_gap", scenarios)
    if not len(gap):
        return {}
    return {
        "acceptance": _histogram(_ran(results, "chain_acceptance", scenarios), "acceptance fraction"),
        "gap": _histogram(
            np.log10(np.maximum(gap, SMALLEST_GAP)), r"$\log_{10}$ of the gap, in units of $\xi$"
        ),
    }


def _ran(results: Results, dataset: str, scenarios: Sequence[str]) -> Floats:
    values = np.concatenate([results.read(dataset, scenario) for scenario in scenarios])
    return values[np.isfinite(values)]


def _histogram(values: Floats, label: str) -> Figure:
    figure, axes = new_figure(height=2.0)
    axes.hist(values, bins=30, color=BLUE)
    axes.set(xlabel=label, ylabel="chains")
    axes.locator_params(axis="y", integer=True)
    return figure
