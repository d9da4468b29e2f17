"""Many Gaussian skies at once, in single precision, and several mocks from each sky.

Nearly all of one synthesis goes into the Legendre functions λ_ℓm(θ). Here the skies share them, and the sum
over ℓ is a matrix product. No table of them is kept, so they take no memory and no time to set up.

With x = cos θ and ε_ℓ² = (ℓ² − m²)/(4ℓ² − 1), they obey x λ_ℓ = ε_(ℓ+1) λ_(ℓ+1) + ε_ℓ λ_(ℓ−1). So a sum over
odd ℓ − m is x times a sum over even ones, and only those are computed (after Ishioka 2018).
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats, Integers
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import gaussian_spectrum, pixel_variance
from hybrid_mpi.sky.transforms import POOL_THREADS

MODES_AT_ONCE = 8192  # so that their random numbers stay in the cache
RING_BLOCK, ELL_BLOCK = 128, 192  # of the matrix product
STEPS_A_RESCALING = 32
HUGE = 1e100
LOG_HUGE = math.log(HUGE)
FLUSH = 1e-12  # adding and subtracting it leaves no subnormal number, which some processors are slow with
PATCH_TOLERANCE = 1e-3  # on the spectrum, which was measured on one map and is itself far less certain
SKIES_AT_ONCE = 10  # in single precision they take about the memory of one of ducc0's transforms


@cache
def normal_quantiles() -> Floats:
    """65,536 equally likely values of unit variance. Picking one is eight times as fast as a normal draw."""
    from scipy.special import ndtri

    values = ndtri((np.arange(2**16) + 0.5) / 2**16)
    return (values / values.std()).astype(np.float32)


class BatchSynthesis:
    """Fields up to ℓ = 3·Nside − 1, on the rings that hold these RING `pixels` and on their mirror images."""

    def __init__(self, nside: int, pixels: Integers) -> None:
        grid = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
        starts = grid["ringstart"].astype(np.int64)
        ring = np.searchsorted(starts, pixels, side="right") - 1
        northern = np.minimum(ring, len(starts) - 1 - ring)
        used = np.flatnonzero(np.bincount(northern.ravel()))
        self._theta, self._phi0 = grid["theta"][used], grid["phi0"][used]
        self._bounds = np.cumsum([0, *grid["nphi"][used].astype(np.int64)])
        along = self._bounds[np.searchsorted(used, northern)] + pixels - starts[ring]
        self.rows = 2 * along + (ring != northern)  # where each of `pixels` is in a result

    def gaussian_fields(self, spectrum: Floats, skies: int, rng: np.random.Generator) -> Floats:
        """(row, sky). Each a_ℓm in healpy's order takes 16 bits of `rng` for each part of each sky."""
        result = np.zeros((self._bounds[-1], 2 * skies), np.float32)
        # Copies, since numba would compile anew for the read-only arrays that ranks share.
        cos, sin, bounds = np.cos(self._theta), np.sin(self._theta), self._bounds.copy()
        turn, phase = np.exp(1j * self._phi0), np.ones(len(cos), complex)
        amplitudes, quantiles = np.sqrt(spectrum / 2), normal_quantiles()
        ends = np.cumsum([0, *range(len(spectrum), 0, -1)])
        cuts = np.unique(np.searchsorted(ends, [*range(0, ends[-1], MODES_AT_ONCE), ends[-1]]))
        for first, last in pairwise(cuts):
            count = 2 * skies * (ends[last] - ends[first])
            picks = (
                rng.bit_generator.random_raw(-(-count // 4)).view(np.uint16)[:count].reshape(-1, 2 * skies)
            )
            _add_orders(first, last, picks, quantiles, amplitudes, cos, sin, turn, phase, bounds, result)
        for start, end in pairwise(bounds):
            ring = result[start:end]
            ducc0.fft.r2r_fftpack(ring, (0,), False, False, out=ring, nthreads=POOL_THREADS)
        return result.reshape(-1, skies)


@kernel(fastmath={"contract"})
def _add_orders(
    first_m: int,
    last_m: int,
    picks: Integers,
    quantiles: Floats,
    amplitudes: Floats,
    cos: Floats,
    sin: Floats,
    turn: Complexes,
    phase: Complexes,
    bounds: Integers,
    series: Floats,
) -> None:
    """Adds these m to each ring's Fourier `series`, and turns its `phase`, exp(i m φ₀), along."""
    lmax, columns = len(amplitudes) - 1, 2 * picks.shape[1]
    epsilon = np.zeros(lmax + 4)  # from ℓ = m on
    weights = np.zeros((lmax // 2 + 2, columns), np.float32)
    steps = np.zeros((3, lmax // 2 + 2))
    state, functions = np.zeros((5, RING_BLOCK)), np.zeros(ELL_BLOCK * RING_BLOCK, np.float32)
    part, sums = np.zeros(RING_BLOCK * columns, np.float32), np.zeros(RING_BLOCK * columns, np.float32)
    margin = 6 * lmax ** (1 / 3)  # so far beyond ℓ sin θ, an order has faded below the precision
    log_sin, taken = np.zeros(len(sin)), 0
    for ring in range(len(sin)):
        log_sin[ring] = math.log(sin[ring])
    for m in range(first_m, last_m):
        evens = (lmax - m) // 2 + 1
        for k in range(2 * evens + 1):
            ell = float(m + k)
            epsilon[k] = math.sqrt(k * (ell + m) / abs(4 * ell * ell - 1))
        _weigh(picks[taken:], quantiles, amplitudes[m:], epsilon, weights)
        taken += lmax + 1 - m
        for k in range(evens):  # λ_(ℓ+2) = (steps[0] x² − steps[1]) λ_ℓ − steps[2] λ_(ℓ−2)
            steps[0, k] = 1 / (epsilon[2 * k + 1] * epsilon[2 * k + 2])
            steps[1, k] = steps[0, k] * (epsilon[2 * k] ** 2 + epsilon[2 * k + 1] ** 2)
            steps[2, k] = steps[0, k] * epsilon[2 * k] * epsilon[max(2 * k - 1, 0)]
        log_norm = (math.lgamma(m + 1.5) - math.lgamma(m + 1.0) - math.log(2 * math.pi**1.5)) / 2
        for end in range(len(cos), 0, -RING_BLOCK):  # from the equator to the pole
            start = max(end - RING_BLOCK, 0)
            while start < end and m > lmax * sin[start] + margin:
                start += 1
            width = end - start
            if width == 0:
                break
            for ring in range(width):
                state[0, ring], state[1, ring], state[2, ring] = (
                    cos[start + ring] ** 2,
                    0.0,
                    1.0 - 2 * (m & 1),
                )
                state[3, ring] = log_norm + m * log_sin[start + ring]
                state[4, ring] = math.exp(state[3, ring])
            for index in range(width * columns):
                sums[index] = 0
            faint = int((m - margin) / sin[end - 1] - m) // 2  # so many λ are negligible on all these rings
            for k in range(0, evens, ELL_BLOCK):
                size = min(ELL_BLOCK, evens - k)
                _recur(steps, k, state, functions[: (size + size % 2) * width].reshape(-1, width))
                skipped = max(faint - k, 0)
                if skipped < size:
                    block = functions[skipped * width : size * width].reshape(-1, width)
                    out = part[: width * columns].reshape(width, columns)
                    np.dot(block.T, weights[k + skipped : k + size], out)
                    for index in range(width * columns):
                        sums[index] += part[index]
            _fold(m, sums.reshape(RING_BLOCK, columns), start, end, cos, phase, bounds, series)
        for ring in range(len(phase)):
            phase[ring] *= turn[ring]


@kernel(fastmath={"contract"})
def _weigh(picks: Integers, quantiles: Floats, amplitudes: Floats, epsilon: Floats, weights: Floats) -> None:
    """Each even λ_ℓm's `weights`: its own a_ℓm, and then the factors on x λ_ℓm that sum to the odd terms."""
    # Here and below, indices are unsigned so that numba need not allow for negative ones.
    half, evens = np.uint64(picks.shape[1]), (len(amplitudes) + 1) // 2
    for column in range(half):
        weights[evens, half + column] = 0
    for step in range(evens):
        k = evens - 1 - step
        even, odd = 2 * k, min(2 * k + 1, len(amplitudes) - 1)
        own = np.float32(amplitudes[even])
        following = np.float32((odd > even) * amplitudes[odd] / epsilon[2 * k + 1])
        carried = np.float32(epsilon[2 * k + 2] / epsilon[2 * k + 1])
        for column in range(half):
            weights[k, column] = own * quantiles[picks[even, column]]
            weights[k, half + column] = (
                following * quantiles[picks[odd, column]] - carried * weights[k + 1, half + column]
            )


@kernel(fastmath={"contract"})
def _recur(steps: Floats, first: int, state: Floats, block: Floats) -> None:
    """Fills `block`, (ℓ, ring), with the even λ_ℓm from the `first` on, two at a time.

    At high m, λ_mm is far below the smallest double. So after x², `state` holds the last two λ in a unit of
    each ring's own, then that unit's logarithm and the unit.
    """
    square, before, now, log_unit, unit = state[0], state[1], state[2], state[3], state[4]
    for k in range(0, len(block), 2):
        a, b, c = steps[0, first + k], steps[1, first + k], steps[2, first + k]
        d, e, f = steps[0, first + k + 1], steps[1, first + k + 1], steps[2, first + k + 1]
        row, next_row = block[k], block[k + 1]
        for ring in range(len(row)):
            value = now[ring]
            following = (a * square[ring] - b) * value - c * before[ring]
            before[ring], now[ring] = following, (d * square[ring] - e) * following - f * value
            row[ring] = value * unit[ring] + FLUSH - FLUSH
            next_row[ring] = following * unit[ring] + FLUSH - FLUSH
        if (k + 2) % STEPS_A_RESCALING == 0:
            for ring in range(len(row)):
                if abs(now[ring]) > HUGE:
                    before[ring] /= HUGE
                    now[ring] /= HUGE
                    log_unit[ring] += LOG_HUGE
                    unit[ring] = math.exp(log_unit[ring])


@kernel(fastmath={"contract"})
def _fold(
    m: int,
    sums: Floats,
    start: int,
    end: int,
    cos: Floats,
    phase: Complexes,
    bounds: Integers,
    series: Floats,
) -> None:
    """Adds order m to the rings' series, laid out as in FFTPACK, at the frequency that it aliases to."""
    skies = np.uint64(series.shape[1] // 2)
    for row in range(end - start):
        ring = start + row
        length = bounds[ring + 1] - bounds[ring]
        k = m % length
        real = np.uint64(bounds[ring] + max(2 * min(k, length - k) - 1, 0))
        weight, sign, imaginary = 1.0, 1.0 if 2 * k < length else -1.0, np.uint64(real + 1)
        if k == 0 or 2 * k == length:
            # These have no imaginary part, and a_ℓ0 has all its variance in the real one.
            weight, sign, imaginary = 2.0 if m else math.sqrt(2), 0.0, real
        a, b = np.float32(weight * phase[ring].real), np.float32(weight * phase[ring].imag)
        c, d, x = np.float32(sign * a), np.float32(sign * b), np.float32(cos[ring])
        for north in range(skies):
            south = skies + north
            even_re, even_im = sums[row, north], sums[row, south]
            odd_re, odd_im = x * sums[row, south + skies], x * sums[row, south + skies + skies]
            series[real, north] += a * (even_re + odd_re) - b * (even_im + odd_im)
            series[real, south] += a * (even_re - odd_re) - b * (even_im - odd_im)
            series[imaginary, north] += c * (even_im + odd_im) + d * (even_re + odd_re)
            series[imaginary, south] += c * (even_im - odd_im) + d * (even_re - odd_re)


class Patches:
    """The footprint's images under the grid's quarter turns and north-south mirror, where they don't overlap.

    Each sees the same statistics as the footprint. They lie on its rings or on the mirrored ones, which a
    transform gets almost for free. They share the largest scales, so they suit a mean but not a covariance.
    """

    def __init__(self, footprint: Footprint) -> None:
        self.footprint = footprint
        self._synthesis = BatchSynthesis(footprint.nside, images(footprint))

    def __len__(self) -> int:
        return len(self._synthesis.rows)

    def mocks(self, spectrum: Floats, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        """`count` lognormal overdensities on the footprint, their mean removed."""
        gaussian = gaussian_spectrum(spectrum, self.footprint.nside, tolerance=PATCH_TOLERANCE)[0]
        for done in range(0, count, batch := SKIES_AT_ONCE * len(self)):
            yield from self._batch(gaussian, min(batch, count - done), rng)

    def _batch(self, gaussian: Floats, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        fields = self._synthesis.gaussian_fields(gaussian, -(-count // len(self)), rng)
        half_variance = np.float32(pixel_variance(gaussian) / 2)
        for sky, rows in itertools.islice(itertools.product(fields.T, self._synthesis.rows), count):
            yield self.footprint.centre(np.exp(sky[rows] - half_variance).astype(float))


def images(footprint: Footprint) -> Integers:
    """(image, pixel): the RING numbers of the copies, of which the first is the footprint itself."""
    grid = ducc0.healpix.Healpix_Base(footprint.nside, "RING")
    theta, phi = grid.pix2ang(footprint.pixels).T
    taken = np.zeros(grid.npix(), bool)
    found = []
    for colatitude, quarters in itertools.product((theta, np.pi - theta), (0, 2, 1, 3)):
        image = grid.ang2pix(np.column_stack([colatitude, (phi + quarters * np.pi / 2) % (2 * np.pi)]))
        if not taken[image].any():
            taken[image] = True
            found.append(image)
    return np.array(found)
