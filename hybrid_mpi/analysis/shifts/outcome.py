"""What `shifts` finds, the verdict on a method, and both as a table, as CSV and as JSON."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from hybrid_mpi.analysis.formats import ABSENT, aligned, csv_text, finite_or_none, with_error
from hybrid_mpi.analysis.residuals import Band

GOOD, MARGINAL = 0.3, 1.0  # in σ; added in quadrature, the first widens an error bar by 4%
NEGLIGIBLE = 1e-4  # of σ; below this a shift is the rounding of float32
HEADING = ["method", "shift", "extra scatter", "shift/σ", "cost", "debiased", "good from ℓ", "verdict"]
LEGEND = (
    "σ is one survey's statistical error, and ± the standard error over mocks. The cost is "
    f"√(shift² + scatter²)/σ: good below {GOOD:g}, and marginal below {MARGINAL:g}. Debiased is the verdict "
    "once the shift is subtracted, which needs mocks with the true contamination."
)


@dataclass(frozen=True)
class Shift:
    """One parameter fitted to the cleaned map, less the same fit to the same sky without systematics."""

    shift: float  # the mean over mocks
    shift_error: float
    scatter: float  # from one mock to the next
    sigma: float  # one survey's statistical error
    sigma_error: float
    mocks: int
    diverged: int  # how many of those `mocks`
    skipped: int  # further mocks, left out because the method diverged
    debiased_cost: float = math.nan  # the cost that is left once the mean shift is subtracted
    good_from_ell: int | None = None  # the lowest first ℓ at which the verdict is good, if there is one

    @property
    def cost(self) -> float:
        """The shift and the scatter in quadrature, over `sigma`."""
        return math.hypot(self.shift, self.scatter) / self.sigma if self.sigma else math.nan

    @property
    def verdict(self) -> str:
        return self._judged(self.cost)

    @property
    def debiased_verdict(self) -> str:
        return self._judged(self.debiased_cost)

    def _judged(self, cost: float) -> str:
        if self.diverged:
            return "diverged"
        if math.isnan(cost):
            return "unknown"
        return "good" if cost < GOOD else "marginal" if cost < MARGINAL else "too large"

    def _row(self) -> dict[str, Any]:
        """Later additions come last, so that a column of the CSV keeps its place."""
        row = asdict(self) | {"cost": self.cost, "verdict": self.verdict}
        later = {key: row.pop(key) for key in ("debiased_cost", "good_from_ell")}
        return row | later | {"debiased_verdict": self.debiased_verdict}

    @property
    def remark(self) -> str:
        """The verdict, with the count of any diverged mocks."""
        if self.diverged:
            return f"{self.diverged} diverged"
        return f"{self.verdict}, {self.skipped} skipped" if self.skipped else self.verdict


@dataclass(frozen=True, eq=False)
class Shifts(Mapping[str, dict[str, dict[str, Shift]]]):
    """How far each method leaves each parameter from the truth.

    `shifts[scenario][method][parameter]` is a `Shift`.
    """

    found: dict[str, dict[str, dict[str, Shift]]]
    band: Band  # the multipoles that were fitted
    fits: dict[str, tuple[str, ...]]  # for each parameter, all that were free in its fit
    biases: list[str]  # the parameters that are a shell's bias
    notes: list[str]
    warnings: list[str]

    def __getitem__(self, scenario: str) -> dict[str, dict[str, Shift]]:
        return self.found[scenario]

    def __iter__(self) -> Iterator[str]:
        return iter(self.found)

    def __len__(self) -> int:
        return len(self.found)

    def rows(self) -> list[dict[str, Any]]:
        """The lines of the CSV, which `pandas.DataFrame` takes."""
        return [
            {"scenario": scenario, "method": method, "parameter": name}
            | {"fitted_with": " ".join(other for other in self.fits[name] if other != name)}
            | {"ell_min": self.band[0], "ell_max": self.band[1]}
            | shift._row()
            for scenario, methods in self.items()
            for method, parameters in methods.items()
            for name, shift in parameters.items()
        ]


def as_json(shifts: Shifts) -> str:
    return json.dumps(_plain(shifts), indent=1, allow_nan=False) + "\n"


def as_summary(shifts: Shifts) -> dict[str, Any]:
    """The shifts of one scenario as plain data, for the summary of `clean`."""
    (methods,) = _plain(shifts).values()
    fits = {name: list(free) for name, free in shifts.fits.items()}
    return {"methods": methods, "band": list(shifts.band), "fits": fits} | {
        key: getattr(shifts, key) for key in ("biases", "notes", "warnings")
    }


def from_summary(summary: Mapping[str, Any], scenario: str) -> Shifts:
    def restored(shift: Mapping[str, Any]) -> Shift:
        known = {field.name: shift.get(field.name) for field in fields(Shift)}
        numbers: dict[str, Any] = {key: math.nan if value is None else value for key, value in known.items()}
        return replace(Shift(**numbers), good_from_ell=known["good_from_ell"])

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
    """Build the table: for each scenario and parameter, a line with σ and then a line for each method."""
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
    costs = [_in_sigma(ratio, "+z"), _in_sigma(found.cost), found.debiased_verdict]
    return [mean, with_error(scatter, 0), *costs, str(found.good_from_ell or ABSENT), found.remark]


def _in_sigma(value: float, sign: str = "") -> str:
    return ABSENT if math.isnan(value) else format(value, sign + (".2f" if abs(value) < 100 else ".3g"))


def _plain(found: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(found, Shift):
        return {key: finite_or_none(value) for key, value in found._row().items()}
    return {name: _plain(inner) for name, inner in found.items()}
