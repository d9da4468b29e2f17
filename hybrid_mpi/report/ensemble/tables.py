"""The tables of a result file's report beyond its summary: costs, failures, and the chains of `hybrid`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from hybrid_mpi.analysis import Results
from hybrid_mpi.analysis.formats import ABSENT, with_error
from hybrid_mpi.analysis.sampling import SPARE_MOCKS
from hybrid_mpi.analysis.summary import of_pair
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.store.layout import State

COST_HEADING = ("method", "Δχ²", "slope with ℓ", "flags")
FAILURE_HEADING = ("scenario", "cause", "rows", "first mocks")
MOCKS_NAMED = 5
MAX_CAUSES = 20
CHAIN_HEADING = (
    "scenario",
    "chains",
    "acceptance",
    "median gap",
    "largest gap",
    "ξ",
    "not converged",
    "at floor",
)


def cost_table(
    views: Mapping[str, Results], scenarios: Sequence[str], methods: Sequence[str], skip_diverged: bool
) -> list[list[str]]:
    rows = []
    for (label, results), scenario in product(views.items(), scenarios):
        rows.append([of_pair(label, scenario)])
        for method in methods:
            try:
                chi2 = results.delta_chi2(scenario, method, skip_diverged=skip_diverged)
                cost = ABSENT if chi2.diverged else with_error(chi2.value, chi2.error)
            except InputError:
                cost = f"needs {len(results.bandpower_ranges) + SPARE_MOCKS} mocks"
            slope = results.slope(scenario, method, skip_diverged=skip_diverged)
            diverged = results._diverged(scenario, method).sum()
            rows.append(
                [
                    method,
                    cost,
                    with_error(slope.value, slope.error),
                    f"{diverged} diverged" if diverged else "",
                ]
            )
    return rows


def failure_table(results: Results) -> list[list[str]]:
    """List the failed rows by cause, with the commonest first, and then the damaged rows."""
    rows, mocks = [], results._labels["mock"]
    for scenario, states in zip(results.scenarios, results._states, strict=True):
        groups = {"damaged: the seal does not match the data": mocks[states == State.DAMAGED]}
        failed = mocks[states == State.FAILED]
        if len(failed):
            causes = results._read("cause", scenario, state=State.FAILED)
            rest = len(failed)
            for cause, count in Counter(causes).most_common(MAX_CAUSES):
                groups[cause.decode(errors="replace")] = failed[causes == cause]
                rest -= count
            if rest:
                rows.append([scenario, "rarer causes: see `hybrid-mpi status --json`", str(rest), ""])
        rows += [
            [scenario, cause, str(len(own)), ", ".join(map(str, own[:MOCKS_NAMED]))]
            for cause, own in groups.items()
            if len(own)
        ]
    return rows


def chain_table(shells: Mapping[str, Results], scenarios: Sequence[str]) -> list[list[str]]:
    rows = []
    for (label, results), scenario in product(shells.items(), scenarios):
        acceptance, gap, xi2 = (
            chain_values(results, name, [scenario]) for name in ("chain_acceptance", "chain_gap", "xi2")
        )
        numbers = [ABSENT] * 4
        if len(gap):
            values = (np.median(gap), gap.max(), np.sqrt(np.median(xi2)))
            numbers = [f"{np.median(acceptance):.2f}", *(f"{value:.1e}" for value in values)]
        flags = results.read("flags", scenario, "hybrid")
        counts = (np.count_nonzero(flags & int(flag)) for flag in (Flag.NOT_CONVERGED, Flag.AT_FLOOR))
        rows.append([of_pair(label, scenario), str(len(gap)), *numbers, *map(str, counts)])
    return rows


def chain_values(results: Results, dataset: str, scenarios: Sequence[str]) -> Floats:
    """Collect one diagnostic from every chain that ran."""
    values = np.concatenate([results.read(dataset, scenario) for scenario in scenarios])
    return values[np.isfinite(values)]
