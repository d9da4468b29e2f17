"""The log-like density that a fit measures, and what neighbouring pixels predict of it.

The soft logarithm stands in for ln(1 + δ). It is a sum of exponentials, which shot noise does not bias: for a
Poisson count N of mean λ, the mean of (1 − k)^N is exactly exp(−kλ).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import ducc0
import numpy as np
from numpy.polynomial.legendre import legval
from scipy.optimize import brentq
from scipy.sparse import csr_array

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation

LEAST_BEND = 0.01
SKEW_SAMPLE = 30_000  # pixels that are enough to choose the bend


@dataclass(frozen=True, eq=False)
class Transformed:
    """Unbiased estimates, pixel by pixel, of F(s) and F′(s), and of the noise covariance of the two."""

    level: Floats
    slope: Floats
    shared_noise: Callable[[], Floats | float]  # costs more than the other two, and is not always needed


class SoftLog:
    """F(s), close to ln(1 + `bend`·(s − 1)): the logarithm at 1, a straight line towards 0."""

    def __init__(self, bend: float) -> None:
        self._rates = bend * tuning.SOFT_LOG_RATES
        self._levels = -np.exp(-tuning.SOFT_LOG_RATES) / bend
        self._slopes = -self._rates * self._levels

    @classmethod
    def fitted(cls, values: Floats, galaxy: float) -> "SoftLog":
        """The one that leaves `values` without skew, as far as one galaxy's share of a pixel allows."""
        top = min(
            tuning.DEEPEST / max(1 - values.min(), 0.5), 1 / max(2 * tuning.SOFT_LOG_RATES[-1] * galaxy, 1e-9)
        )
        sample = values[:: 1 + len(values) // SKEW_SAMPLE]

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
        """Transform s = density − `additive`."""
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
        """Return the transform as a function of the additive map, with all other work done once."""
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

            terms = np.empty((len(tuning.SOFT_LOG_RATES), len(density)))
            for rate, term in zip(self._rates, terms, strict=True):
                exponential(rate, term)
            level, slope = self._levels @ terms, self._slopes @ terms

            def shared_noise() -> Floats:
                shared, term = level * slope, np.empty_like(density)
                for i, j in zip(*np.triu_indices(len(tuning.SOFT_LOG_RATES)), strict=True):
                    weight = self._levels[i] * self._slopes[j] + (i != j) * self._levels[j] * self._slopes[i]
                    shared -= np.multiply(
                        weight, exponential(self._rates[i] + self._rates[j], term), out=term
                    )
                return shared

            return Transformed(level, slope, shared_noise)

        return with_noise


KRIGING_BLOCK = 8192
MIN_PATCHES = 150


class Neighbours:
    """Kriging for a field of this `spectrum` with white noise of variance `noise` in each pixel.

    `precision` is 1 over the variance of a pixel given its neighbours; `signal` is the field's share of it.
    """

    def __init__(self, footprint: Footprint, spectrum: Floats, noise: Floats) -> None:
        grid = ducc0.healpix.Healpix_Base(footprint.nside, "RING")
        chords = np.linspace(0, 6 * np.sqrt(footprint.pixel_area), 600)
        table = legval(1 - chords**2 / 2, spectrum * (2 * np.arange(len(spectrum)) + 1) / (4 * np.pi))
        white = noise + tuning.NUGGET * table[0]
        size = footprint.size
        places, weights = np.empty((size, 8), np.int32), np.empty((size, 8))
        unexplained = np.empty(size)
        for start in range(0, size, KRIGING_BLOCK):
            block = slice(start, start + KRIGING_BLOCK)
            own = footprint.pixels[block].astype(np.int64)
            around = grid.neighbors(own)
            places[block] = np.searchsorted(footprint.pixels, around).clip(max=size - 1)
            seen = footprint.pixels[places[block]] == around
            points = grid.pix2vec(np.column_stack([own, around.clip(min=0)]))
            apart = np.sqrt(np.maximum(2 - 2 * points @ points.transpose(0, 2, 1), 0))
            covariance = np.interp(apart, chords, table)
            with_centre = covariance[:, 0, 1:] * seen
            among = covariance[:, 1:, 1:] * (seen[:, :, None] & seen[:, None, :])
            among[:, range(8), range(8)] = table[0] + white[places[block]]
            weights[block] = np.linalg.solve(among, with_centre[..., None])[..., 0]
            unexplained[block] = table[0] - (weights[block] * with_centre).sum(axis=1)
        self.precision = 1 / (unexplained + white)
        self.signal = unexplained * self.precision
        self._predict = csr_array((weights.ravel(), places.ravel(), 8 * np.arange(size + 1)), (size, size))

    def innovation(self, values: Floats) -> Floats:
        """Each pixel of a map of zero mean, less its prediction, times the precision."""
        return (values - self._predict @ values) * self.precision


def patch_labels(footprint: Footprint) -> Integers:
    """Each pixel's place among the largest HEALPix pixels of which the footprint fills 150 or more."""
    nested = footprint.nested_pixels()
    levels = max(int(np.log2(footprint.size / MIN_PATCHES) / 2), 0)
    return np.unique(nested >> 2 * levels, return_inverse=True)[1]
