"""Shifts as a table to read, as CSV and as JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from hybrid_mpi.analysis.formats import ABSENT, aligned, csv_text, finite_or_none, with_error
from hybrid_mpi.analysis.shifts.outcome import GOOD, MARGINAL, Shift, Shifts

NEGLIGIBLE = 1e-4  # of σ; below this a shift is the rounding of float32
HEADING = ["method", "shift", "extra scatter", "shift/σ", "cost", "verdict"]
LEGEND = (
    "σ is one survey's statistical error, and ± the standard error over mocks. The cost is "
    f"√(shift² + scatter²)/σ: good below {GOOD:g}, and marginal below {MARGINAL:g}."
)


def as_json(shifts: Shifts) -> str:
    return json.dumps(_plain(shifts), indent=1, allow_nan=False) + "\n"


def as_summary(shifts: Shifts) -> dict[str, Any]:
    """One scenario's as plain data, for the summary of `clean`."""
    (methods,) = _plain(shifts).values()
    fits = {name: list(free) for name, free in shifts.fits.items()}
    return {"methods": methods, "band": list(shifts.band), "fits": fits} | {
        key: getattr(shifts, key) for key in ("biases", "notes", "warnings")
    }


def from_summary(summary: Mapping[str, Any], scenario: str) -> Shifts:
    def restored(shift: Mapping[str, Any]) -> Shift:
        numbers: dict[str, Any] = {key: math.nan if value is None else value for key, value in shift.items()}
        return Shift(**numbers)

    methods = {
        method: {name: restored(shift) for name, shift in parameters.items()}
        for method, parameters in summary["methods"].items()
    }
    return Shifts({scenario: methods}, **{key: value for key, value in summary.items() if key != "methods"})


def as_csv(shifts: Shifts) -> str:
    rows = shifts.rows()
    return csv_text(list(rows[0]), rows)


def as_table(shifts: Shifts) -> str:
    parts = [[*shifts.notes, LEGEND], aligned([HEADING, *table_cells(shifts)]), shifts.warnings]
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"


def table_cells(shifts: Shifts) -> list[list[str]]:
    """For each scenario and parameter, a line with σ and then a line for each method."""
    lines = []
    for scenario, methods in shifts.items():
        for name, first in next(iter(methods.values())).items():
            lines.append([f"{scenario}, {name}: σ = {with_error(first.sigma, first.sigma_error)}"])
            lines += [[method, *_cells(parameters[name])] for method, parameters in methods.items()]
    return lines


def _cells(found: Shift) -> list[str]:
    shift, error, scatter = (
        0.0 if abs(value) < NEGLIGIBLE * found.sigma else value
        for value in (found.shift, found.shift_error, found.scatter)
    )
    mean = with_error(found.shift, found.shift_error) if error else with_error(shift, 0)
    ratio = found.shift / found.sigma if found.sigma else math.nan
    return [mean, with_error(scatter, 0), _in_sigma(ratio, "+z"), _in_sigma(found.cost), found.remark]


def _in_sigma(value: float, sign: str = "") -> str:
    return ABSENT if math.isnan(value) else format(value, sign + (".2f" if abs(value) < 100 else ".3g"))


def _plain(found: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(found, Shift):
        return {key: finite_or_none(value) for key, value in asdict(found).items()}
    return {name: _plain(inner) for name, inner in found.items()}
