"""A stand-in for ln(1 + δ) that shot noise does not bias.

It is a sum of exponentials, since for a Poisson count N of mean λ the mean of (1 − k)^N is exactly exp(−kλ).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.observation import Observation

RATES = np.array([0.5, 2.5])  # Σ (1 − exp(−k s)) follows ln s from about 0.2 to 3
LEAST_BEND = 0.01
DEEPEST = 1.2  # bend × the lowest pixel's distance below 1: keeps the exponentials tame
SAMPLE = 30_000  # pixels that are enough to choose the bend


@dataclass(frozen=True, eq=False)
class Transformed:
    """Unbiased estimates, pixel by pixel, of F(s) and F′(s), and of the noise covariance of the two."""

    level: Floats
    slope: Floats
    shared_noise: Callable[[], Floats | float]  # costs more than the other two, and is not always needed


class SoftLog:
    """F(s), close to ln(1 + `bend`·(s − 1)): the logarithm at 1, a straight line towards 0."""

    def __init__(self, bend: float) -> None:
        self._rates = bend * RATES
        self._levels = -np.exp(-RATES) / bend
        self._slopes = -self._rates * self._levels

    @classmethod
    def fitted(cls, values: Floats, galaxy: float) -> "SoftLog":
        """The one that leaves `values` without skew, as far as one galaxy's share of a pixel allows."""
        top = min(DEEPEST / max(1 - values.min(), 0.5), 1 / max(2 * RATES[-1] * galaxy, 1e-9))
        sample = values[:: 1 + len(values) // SAMPLE]

        def skew(bend: float, sample: Floats) -> float:
            level = cls(bend)(Observation(sample), 0.0).level
            level -= level.mean()
            return float(level**2 @ level / max(float(level @ level) ** 1.5, 1e-300))

        low = LEAST_BEND * top
        if skew(top, sample) >= 0:
            return cls(top)
        # brentq keeps its function in a reference cycle, so a closure would hold on to the whole map.
        return cls(low if skew(low, sample) <= 0 else brentq(skew, low, top, (sample,), xtol=low))

    def __call__(self, counts: Observation, additive: Floats | float) -> Transformed:
        """For s = density − `additive`."""
        return self._of(counts)(additive)

    def lowered(self, counts: Observation, additive: Floats, step: float) -> list[Transformed]:
        """The map as it is, then lowered by `step` through subtraction, and then through division."""
        less = self._of(counts)
        return [
            less(additive),
            less(additive + step),
            self(counts.divided_by(1 + step), additive / (1 + step)),
        ]

    def _of(self, counts: Observation) -> Callable[[Floats | float], Transformed]:
        """As a function of the additive map, with the work that does not depend on it done once."""
        density = counts.density

        def without_noise(additive: Floats | float) -> Transformed:
            terms = np.exp(np.multiply.outer(self._rates, 1 + additive - density))
            return Transformed(self._levels @ terms, self._slopes @ terms, lambda: 0.0)

        if counts.noise is None:
            return without_noise

        # One galaxy's share of the density. With weighted galaxies this is exact to second order.
        galaxy = np.full_like(density, 1e-12)
        np.divide(counts.noise, density, out=galaxy, where=(density != 0) & (counts.noise > 0))
        number = density / galaxy

        @cache
        def logarithm(rate: float) -> Floats:
            values = -rate * galaxy
            np.log1p(np.maximum(values, -(1 - 1e-9), out=values), out=values)
            return np.multiply(values, number, out=values)

        def with_noise(additive: Floats | float) -> Transformed:
            raised = 1 + additive

            def exponential(rate: float, out: Floats) -> Floats:
                np.multiply(rate, raised, out=out)
                return np.exp(np.add(out, logarithm(rate), out=out), out=out)

            terms = np.empty((len(RATES), len(density)))
            for rate, term in zip(self._rates, terms, strict=True):
                exponential(rate, term)
            level, slope = self._levels @ terms, self._slopes @ terms

            def shared_noise() -> Floats:
                shared, term = level * slope, np.empty_like(density)
                for i, j in zip(*np.triu_indices(len(RATES)), strict=True):
                    weight = self._levels[i] * self._slopes[j] + (i != j) * self._levels[j] * self._slopes[i]
                    shared -= np.multiply(
                        weight, exponential(self._rates[i] + self._rates[j], term), out=term
                    )
                return shared

            return Transformed(level, slope, shared_noise)

        return with_noise
