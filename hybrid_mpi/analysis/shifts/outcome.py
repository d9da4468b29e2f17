"""What `shifts` finds, and the verdict on a method."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from hybrid_mpi.analysis.bands import Band

GOOD, MARGINAL = 0.3, 1.0  # in σ; added in quadrature, the first widens an error bar by 4%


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

    @property
    def cost(self) -> float:
        """The shift and the scatter in quadrature, over `sigma`."""
        return math.hypot(self.shift, self.scatter) / self.sigma if self.sigma else math.nan

    @property
    def verdict(self) -> str:
        if self.diverged:
            return "diverged"
        if math.isnan(self.cost):
            return "unknown"
        return "good" if self.cost < GOOD else "marginal" if self.cost < MARGINAL else "too large"

    @property
    def remark(self) -> str:
        """The verdict, with the count of any diverged mocks."""
        if self.diverged:
            return f"{self.diverged} diverged"
        return f"{self.verdict}, {self.skipped} skipped" if self.skipped else self.verdict


@dataclass(frozen=True, eq=False)
class Shifts(Mapping[str, dict[str, dict[str, Shift]]]):
    """`shifts[scenario][method][parameter]` is a `Shift`."""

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
            | asdict(shift)
            | {"cost": shift.cost, "verdict": shift.verdict}
            for scenario, methods in self.items()
            for method, parameters in methods.items()
            for name, shift in parameters.items()
        ]
