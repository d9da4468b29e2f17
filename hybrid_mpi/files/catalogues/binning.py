"""Sum galaxies into pixels, a chunk at a time."""

import math
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky import redshift as estimators

SHELL_REACH = 3  # in σ


@dataclass(frozen=True)
class Shell:
    centre: float
    width: float  # σ

    def __post_init__(self) -> None:
        if not (0 <= self.centre < math.inf and 0 < self.width < math.inf):
            raise InputError(
                f"--shell {self.centre:g} {self.width:g}: needs a redshift ≥ 0 and a width above 0."
            )


class ShellSums:
    """With w for a galaxy's own weight times the shell's. Without a shell, all redshifts count alike."""

    def __init__(self, shell: Shell | None, size: int, *, has_redshift: bool) -> None:
        self.shell = shell
        self.weight = np.zeros(size)  # Σw
        self.variance = np.zeros(size)  # Σw²
        self.redshift = np.zeros(size) if has_redshift else None  # Σwz
        self._squares = np.zeros((2, size if has_redshift else 0))  # Σw²z and Σw²z²
        self.galaxies = 0  # within the shell's reach

    def add(self, slots: np.ndarray, weight: np.ndarray, redshift: np.ndarray | None) -> np.ndarray:
        """Gives each galaxy's w."""
        within = weight > 0
        if redshift is not None and self.redshift is not None:
            if self.shell:
                within &= np.abs(redshift - self.shell.centre) <= SHELL_REACH * self.shell.width
                weight = weight * estimators.shell_weight(
                    redshift, centre=self.shell.centre, width=self.shell.width
                )
            np.add.at(self.redshift, slots, weight * redshift)
            np.add.at(self._squares[0], slots, weight**2 * redshift)
            np.add.at(self._squares[1], slots, (weight * redshift) ** 2)
        np.add.at(self.weight, slots, weight)
        np.add.at(self.variance, slots, weight**2)
        self.galaxies += int(np.count_nonzero(within))
        return weight

    def maps(self, coverage: np.ndarray | None) -> dict[str, np.ndarray]:
        """By column name. Without `coverage` the footprint is unknown, and so is the mean density."""
        maps = {"COUNTS": self.weight, "COUNTS_VAR": self.variance}
        if coverage is not None:
            maps["COVERAGE"] = coverage
            maps["DELTA"] = self.weight / (self.mean_count(coverage) * coverage) - 1
        if self.redshift is not None:
            maps["ARF_I"] = estimators.fluctuation_i(self.weight, self.redshift)
            if coverage is not None:
                maps["ARF_II"] = estimators.fluctuation_ii(self.weight, self.redshift, coverage=coverage)
        return maps

    def redshift_spreads(self) -> tuple[float, float]:
        """The mean (z − z̄)² that turns Σw² into the shot noise of estimator I, and of II."""
        assert self.redshift is not None
        mean = estimators.mean_redshift(self.weight, self.redshift)
        squares = self._squares[1] - 2 * mean * self._squares[0] + mean**2 * self.variance
        filled = estimators.filled(self.weight, self.variance)
        inverse = self.weight[filled] ** -2.0
        first = squares[filled] @ inverse / (self.variance[filled] @ inverse)
        return float(first), float(squares.sum() / self.variance.sum())

    def mean_count(self, coverage: np.ndarray) -> float:
        return float(self.weight.sum() / coverage.sum())

    def added_noise(self, coverage: np.ndarray, coverage_variance: float) -> float:
        """The shot noise that a noisy coverage adds to the density, over the galaxies' own."""
        return self.mean_count(coverage) ** 2 * coverage_variance / float(self.variance.sum())
