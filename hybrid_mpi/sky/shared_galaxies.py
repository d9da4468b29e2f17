"""Shot noise that two maps have in common, because some galaxies are in both.

`sharing` is the correlation of that noise, Σw_a w_b / √(Σw_a² Σw_b²) over the galaxies.

In a mock, each count is the Poisson quantile of a normal deviate, and the shells' deviates are correlated. So
every shell alone is exactly a Poisson sample, and the covariance of two follows from a Hermite series.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
from scipy import special

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.sky.correlations import Pair, as_matrix, correlation_root
from hybrid_mpi.sky.footprint import Footprint

LOG_RATES = np.linspace(np.log(1e-4), np.log(300), 160)  # above these, a count is as good as normal
TERMS = 300


def sharing_of_gaussians(first: tuple[float, float], second: tuple[float, float]) -> float:
    """The sharing of two Gaussian shells, each a centre and a width, where dN/dz is flat."""
    (centre, width), (other_centre, other_width) = first, second
    spread = width**2 + other_width**2
    return float(np.sqrt(2 * width * other_width / spread * np.exp(-((centre - other_centre) ** 2) / spread)))


def shared_shot_noise(footprints: tuple[Footprint, Footprint], noises: tuple[Floats, Floats]) -> float:
    """The flat C̃_ℓ of the cross-spectrum at a sharing of 1, given each map's variance in its pixels.

    Where both cover a pixel in part, the smaller part is taken to lie within the larger.
    """
    first, second = footprints
    _, *slots = np.intersect1d(first.pixels, second.pixels, assume_unique=True, return_indices=True)
    common = np.minimum(first.coverage[slots[0]], second.coverage[slots[1]])
    sums = [common @ (x.coverage * noise)[at] for x, noise, at in zip(footprints, noises, slots, strict=True)]
    return first.pixel_area**2 / (4 * np.pi) * float(np.sqrt(sums[0] * sums[1]))


def poisson_quantiles(expected: Floats, normal: Floats) -> Floats:
    """Poisson counts that lie as far into their distributions as `normal` does into a unit Gaussian.

    Correlated `normal` give correlated counts, each of which is still exactly Poisson.
    """
    normal = np.clip(normal, -7, 7)  # beyond, a probability is too close to 1 to search for
    root, square = np.sqrt(expected), normal**2
    skew = np.minimum(expected, 1) * (square + 2) / 6 * (1 - normal / (12 * np.maximum(root, 1)))
    guess = expected + root * normal + skew
    counts = np.maximum(np.floor(guess), 0)
    # The expansion errs by under (1 + normal⁴)/(20·expected), so only a guess near a step needs a search.
    sure = np.abs(guess - np.rint(guess)) * expected > (1 + square**2) / 20
    doubtful = np.flatnonzero(~sure | (guess < 3))
    level = special.ndtr(normal)
    moving = doubtful[counts[doubtful] > 0]
    while len(moving := moving[special.pdtr(counts[moving] - 1, expected[moving]) >= level[moving]]):
        counts[moving] -= 1
    moving = doubtful
    while len(moving := moving[special.pdtr(counts[moving], expected[moving]) < level[moving]]):
        counts[moving] += 1
    return counts


@cache
def _hermite_coefficients() -> Floats:
    """(rate, k): of a standardised count, in orthonormal Hermite polynomials k = 1, 2, … of its deviate."""
    rates = np.exp(LOG_RATES)[:, None]
    counts = np.maximum(np.floor(rates) - 150, 0) + np.arange(300)
    steps = np.clip(special.ndtri(special.pdtr(counts, rates)), -12, 12)  # where the count rises by one
    previous, term = np.zeros_like(steps), np.exp(-(steps**2) / 2) / np.sqrt(2 * np.pi * rates)
    series = np.empty((len(rates), TERMS))
    for k in range(1, TERMS):
        series[:, k - 1] = term.sum(axis=1) / np.sqrt(k)
        previous, term = term, (steps * term - np.sqrt(k - 1) * previous) / np.sqrt(k)
    series[:, -1] = np.sqrt(np.maximum(1 - (series[:, :-1] ** 2).sum(axis=1), 0))  # all further terms
    return series


def _row(rate: Floats | float) -> Integers:
    position = (np.log(np.maximum(rate, 1e-300)) - LOG_RATES[0]) / (LOG_RATES[1] - LOG_RATES[0])
    return np.clip(np.rint(position), 0, len(LOG_RATES) - 1).astype(np.int64)


def _count_correlation(deviates: float, first: Integers | slice, second: Integers | slice) -> Floats:
    series = _hermite_coefficients()
    return (series[first] * deviates ** np.arange(1, TERMS + 1)) @ series[second].T


def _deviate_correlation(wanted: float, rates: tuple[float, float]) -> float:
    """The deviates' correlation that gives counts at these rates the `wanted` one, or comes nearest."""

    def miss(trial: float) -> float:
        return float(_count_correlation(trial, *map(_row, rates))) - wanted

    from scipy.optimize import brentq  # slow to import, and few runs come here

    return 1.0 if miss(1) <= 0 else brentq(miss, 0, 1)


class SharedNoise:
    """The shot noise of shells that have galaxies in common.

    `shared` is the correlation coefficient of two shells' shot noise, where both have their mean count.
    """

    def __init__(
        self, footprints: Mapping[str, Footprint], means: Mapping[str, float], shared: Mapping[Pair, float]
    ) -> None:
        self._names = names = sorted({name for pair in shared for name in pair})
        pixels = np.unique(np.concatenate([footprints[name].pixels for name in names]))
        self._size, self._slots = len(pixels), [np.searchsorted(pixels, footprints[n].pixels) for n in names]
        typical = {name: means[name] * footprints[name].mean(footprints[name].coverage) for name in names}
        deviates = {
            (a, b): np.array([_deviate_correlation(wanted, (typical[a], typical[b]))])
            for (a, b), wanted in shared.items()
        }
        self._mixing = correlation_root(as_matrix(names, deviates)[0] + np.eye(len(names)))
        joint = self._mixing @ self._mixing.T
        self._tables = {
            (a, b): _count_correlation(joint[i, j], slice(None), slice(None))
            for i, a in enumerate(names)
            for j, b in enumerate(names)
            if i < j and abs(joint[i, j]) > 1e-9
        }
        self.achieved = {
            (a, b): float(self._correlation((a, b), typical[a], typical[b])) if (a, b) in self else 0.0
            for a, b in shared
        }

    def __contains__(self, pair: Pair) -> bool:
        return pair in self._tables or pair[::-1] in self._tables

    def deviates(self, rng_of: Callable[[str], np.random.Generator]) -> dict[str, Floats]:
        """The deviates for `poisson_quantiles`, on the footprint of each shell that shares any galaxies."""
        mixed = self._mixing @ np.array([rng_of(name).standard_normal(self._size) for name in self._names])
        return {name: row[slots] for name, row, slots in zip(self._names, mixed, self._slots, strict=True)}

    def covariance(self, pair: Pair, first: Floats, second: Floats) -> Floats:
        """The covariance of the two shells' counts where they expect `first` and `second` galaxies."""
        return np.sqrt(first * second) * self._correlation(pair, first, second)

    def _correlation(self, pair: Pair, first: Floats | float, second: Floats | float) -> Floats:
        table = self._tables[pair] if pair in self._tables else self._tables[pair[::-1]].T
        return table[_row(first), _row(second)]
