"""Finds the pixels that hold more objects than a Poisson sample of a lognormal sky can.

Each count is held against what its neighbours predict. That follows the contamination and the large-scale
structure, and needs no spectrum, which one hot pixel could raise until it was excused.
"""

from dataclasses import dataclass

import ducc0
import numpy as np
from scipy import special

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.sky.footprint import AXIS_NAMES, Footprint

FALSE_ALARMS = 0.005  # for a whole map
LEAST_EXCESS = 1.5  # over the prediction; in a dense sample, the edge of a deep tile would otherwise count
WIDER = 1.15  # real clusters have a longer tail; tuned on the Abell clusters in WISE × SuperCOSMOS at z = 0.1
SUSPECTS = 0.01  # the share of the highest pixels that the first round does not trust
ROUNDS = 6
MOST_PIXELS = 50_000  # of a larger map, so many set the scatter, and so many of the highest are tested
NAMED = 5
_DEVIATES = np.linspace(-3, 9, 97)


@dataclass(frozen=True)
class HotPixel:
    """A RING pixel, with its centre in degrees in the map's frame."""

    pixel: int
    lon: float
    lat: float
    count: float
    expected: float  # from its neighbours


def find_hot_pixels(counts: Floats, variance: Floats | None, footprint: Footprint) -> list[HotPixel]:
    """The hottest comes first. `variance` is Σw² where the galaxies are weighted."""
    variance = counts if variance is None else variance
    if min(counts.sum(), variance.sum()) <= 0:
        return []
    mean = footprint.per_whole_pixel(counts) * footprint.coverage
    order = np.argsort((mean - counts) / np.sqrt(mean + variance))
    sample = np.arange(0, footprint.size, footprint.size // MOST_PIXELS + 1)
    places = np.union1d(sample, order[:MOST_PIXELS])
    sky = _Neighbourhoods(counts, variance, footprint, places, np.isin(places, sample))
    hot = np.zeros(footprint.size, bool)
    hot[order[: max(1, round(SUSPECTS * min(footprint.size, MOST_PIXELS)))]] = True
    for _ in range(ROUNDS):
        expected, scatter = sky.predicted(hot)
        # A count that a density 2σ up would give is far from hot, which spares most of them the integral.
        usual = np.maximum(LEAST_EXCESS, np.exp(WIDER * scatter * (2 - WIDER * scatter / 2)))
        high = np.flatnonzero((counts[places] > usual * expected) & (variance[places] > 0))
        chances = _chance(counts[places[high]], variance[places[high]], expected[high], WIDER * scatter[high])
        found = high[chances < FALSE_ALARMS / footprint.size]
        if np.array_equal(places[found], np.flatnonzero(hot)):
            break
        hot[:], hot[places[found]] = False, True
    found = found[np.argsort(expected[found] / counts[places[found]])]
    pixels = footprint.pixels[places[found]].astype(np.int64)
    centres = np.degrees(ducc0.healpix.Healpix_Base(footprint.nside, "RING").pix2ang(pixels))
    return [
        HotPixel(int(pixel), float(phi), float(90 - theta), float(count), float(prediction))
        for pixel, (theta, phi), count, prediction in zip(
            pixels, centres, counts[places[found]], expected[found], strict=True
        )
    ]


class _Neighbourhoods:
    """Predicts the counts at `places` in the footprint. Those that are `sampled` represent the whole map."""

    def __init__(
        self, counts: Floats, variance: Floats, footprint: Footprint, places: Integers, sampled: Booleans
    ) -> None:
        self._unit = counts.sum() / variance.sum()  # to unweighted galaxies with the same shot noise
        self._counts, self._variance = counts * self._unit, variance[places] * self._unit**2
        self._coverage, self._places, self._sampled = footprint.coverage, places, sampled
        grid = ducc0.healpix.Healpix_Base(footprint.nside, "RING")
        around = grid.neighbors(footprint.pixels[places].astype(np.int64))
        self._around = np.searchsorted(footprint.pixels, around).clip(max=footprint.size - 1)
        self._observed = footprint.pixels[self._around] == around

    def predicted(self, hot: Booleans) -> tuple[Floats, Floats]:
        """Each place's expected count and the σ of its logarithm, with no say for the `hot` pixels."""
        counts, used = self._counts[self._places], self._sampled & ~hot[self._places]
        level = max(counts[used].sum(), 1) / self._coverage[self._places][used].sum()
        mean = level * self._coverage[self._places]

        def log_variance(expected: Floats) -> float:
            """Pairs of distinct galaxies in a pixel measure exp(σ²). One σ of their number is added."""
            weights = expected[used] ** 2 / (1 + expected[used]) ** 2
            pairs = (counts[used] ** 2 - self._variance[used]) / expected[used] ** 2
            ratio = np.average(pairs, weights=weights)
            return float(np.log(max(ratio, 1) + 1 / np.sqrt(np.sum(expected[used] ** 2))))

        # The neighbours' density is drawn towards the mean, as far as their shot noise demands.
        overall, trusted = log_variance(mean), self._observed & ~hot[self._around]
        seen, prior = (self._counts[self._around] * trusted).sum(axis=1), 1 / np.expm1(overall)
        area = (self._coverage[self._around] * trusted).sum(axis=1)
        expected = mean * (seen + prior) / (level * area + prior)
        expected *= max(counts[used].sum(), 1) / expected[used].sum()
        local = log_variance(expected)
        missing = 1 - area / trusted.shape[1]
        return expected / self._unit, np.sqrt(local + max(overall - local, 0) * missing**2)


def _chance(counts: Floats, variance: Floats, expected: Floats, scatter: Floats) -> Floats:
    """The probability of at least these counts, for a Poisson sample of a lognormal density."""
    unit = counts / variance  # one galaxy of a large weight is still one galaxy
    total = np.zeros(len(counts))
    for deviate in _DEVIATES:
        rate = unit * expected * np.exp(scatter * (deviate - scatter / 2))
        total += special.gammainc(unit * counts, rate) * np.exp(-(deviate**2) / 2)
    return total * (_DEVIATES[1] - _DEVIATES[0]) / np.sqrt(2 * np.pi)


def hot_pixel_warning(found: list[HotPixel], frame: str | None, *, masked: bool) -> str:
    across, up = AXIS_NAMES.get(frame or "", ("longitude", "latitude"))
    listed = "; ".join(
        f"{x.count:.4g} for an expected {x.expected:.3g} at {across} {x.lon:.1f}°, {up} {x.lat:.1f}°"
        for x in found[:NAMED]
    )
    more = f"; and {len(found) - NAMED} more" if len(found) > NAMED else ""
    subject = "1 hot pixel holds" if len(found) == 1 else f"{len(found)} hot pixels hold"
    outcome = (
        'Hot pixels are masked; sky.hot_pixels = "keep" keeps them.'
        if masked
        else "Hot pixels are kept. They raise every bandpower, and the errors do not allow for them."
    )
    return (
        f"{subject} more objects than the mocks can produce ({listed}{more}). Likely causes are a star "
        f"cluster, a shredded nearby galaxy, repeated rows, or a very rich cluster of galaxies. {outcome}"
    )
