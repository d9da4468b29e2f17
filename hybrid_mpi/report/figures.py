"""The figures of either report, for a notebook."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from hybrid_mpi.analysis import Results
from hybrid_mpi.analysis.shifts.outcome import Shifts
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.report.cleaning.figures import summary_figures
from hybrid_mpi.report.ensemble.panels import Panels, shift_panels
from hybrid_mpi.report.style import figure_style


def figures(
    source: Results | Shifts | Mapping[str, Any],
    *,
    scenarios: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    pairs: Sequence[str] | None = None,
    skip_diverged: bool = False,
) -> dict[str, Figure]:
    """Draw a report's figures.

    Parameters
    ----------
    source : Results, Shifts or dict
        An ensemble, the result of `Results.shifts`, or the summary of one cleaned map.
    scenarios, methods, pairs : list of str, optional
        For an ensemble, draw only these.
    skip_diverged : bool
        Leave out the mocks in which a method diverged.

    Returns
    -------
    dict of matplotlib.figure.Figure
        The figures by name. After ``%matplotlib inline``, a notebook shows one that ends a cell.

    Examples
    --------
    >>> config = {"mocks": 5, "methods": ["none", "additive"], "sky": {"nside": 16}}
    >>> config["scenarios"] = {"dusty": {"epsilon": {"ebv": 0.3}}}
    >>> results = hybrid_mpi.run(config, "dusty.h5", quiet=True)
    >>> hybrid_mpi.figures(results)["errors-dusty"].savefig("errors.png")
    """
    with figure_style():
        if isinstance(source, Shifts):
            return {f"shifts-{panel.subject}": panel.figure for panel in shift_panels(source, ())}
        if isinstance(source, Results):
            started = [name for name in scenarios or source.scenarios if source.counts(name).done]
            panels = Panels(source, started, methods or source.methods, skip_diverged, pairs)
            shifts = source.shifts(scenarios=started, methods=methods, skip_diverged=skip_diverged)
            with source._opened():
                return {
                    f"{panel.section}-{panel.subject}": panel.figure
                    for panel in (*panels, *shift_panels(shifts, source.methods))
                }
        if not isinstance(source, Mapping) or "bandpowers" not in source:
            raise InputError(
                'figures takes Results, or the summary of one map, such as summary["shells"][NAME].'
            )
        return summary_figures(source)
