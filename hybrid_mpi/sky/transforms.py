"""Spherical harmonic transforms that visit only the rings which touch the footprint."""

from functools import cached_property

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats, Integers
from hybrid_mpi.sky.footprint import Footprint

POOL_THREADS = 0  # ducc0's word for "as many threads as its pool has"; see hybrid_mpi.common.process
CACHED_MODES = 2**14  # so many a_ℓm stay in the cache between the steps of a formula


def transform_seconds(nside: int, rings: int | None = None) -> float:
    """Roughly the CPU time of a transform on so many mirror pairs of `rings`; by default on all."""
    return (rings or 2 * nside) * (2.2e-9 * nside**2 + 1e-7 * nside)


class Transforms:
    """Between footprint maps and a_ℓm in healpy's order, up to `lmax` (default 3·Nside − 1)."""

    def __init__(self, footprint: Footprint, lmax: int | None = None) -> None:
        self.footprint = footprint
        self.lmax = footprint.lmax if lmax is None else lmax

        grid = ducc0.healpix.Healpix_Base(footprint.nside, "RING").sht_info()
        starts = grid["ringstart"].astype(np.int64)
        used = np.flatnonzero(
            sizes := np.diff(np.searchsorted(footprint.pixels, starts), append=footprint.size)
        )
        lengths = grid["nphi"][used].astype(np.int64)
        packed_starts = np.cumsum(lengths) - lengths
        self._rings = {name: grid[name][used] for name in ("theta", "phi0", "nphi")}
        self._rings["ringstart"] = packed_starts.astype(np.uint64)
        self._shifts, self._sizes = packed_starts - starts[used], sizes[used]
        self._packed_size = int(lengths.sum())
        self.seconds = transform_seconds(
            footprint.nside, len(np.unique(np.minimum(used, len(starts) - 1 - used)))
        )

    @cached_property
    def ell(self) -> Integers:
        """The ℓ of each a_ℓm."""
        return np.concatenate([np.arange(m, self.lmax + 1, dtype=np.int32) for m in range(self.lmax + 1)])

    @cached_property
    def _slots(self) -> Integers | slice:
        """Where the footprint's pixels lie among those of its rings."""
        if self._packed_size == self.footprint.size:
            return slice(None)
        return self.footprint.pixels + np.repeat(self._shifts, self._sizes)

    def up_to(self, lmax: int) -> "Transforms":
        """Return the same transforms with no multipole above `lmax`. They share the pixels' layout."""
        other = Transforms(self.footprint, min(lmax, self.lmax))
        other._slots = self._slots
        return other

    @cached_property
    def by_ell(self) -> Integers:
        """The order that puts the a_ℓm of each ℓ together: from ℓ(ℓ + 1)/2 on, with rising m."""
        return np.argsort(self.ell, kind="stable")

    def synthesise(self, alm: Complexes) -> Floats:
        packed = ducc0.sht.synthesis(
            alm=alm[None], lmax=self.lmax, spin=0, nthreads=POOL_THREADS, **self._rings
        )
        return packed[0][self._slots]

    def analyse(self, values: Floats) -> Complexes:
        """The a_ℓm of a map that is zero off the footprint, by a plain pixel sum (healpy's `iter=0`)."""
        packed = np.zeros((1, self._packed_size))
        packed[0, self._slots] = values
        packed *= self.footprint.pixel_area
        return ducc0.sht.adjoint_synthesis(
            map=packed, lmax=self.lmax, spin=0, nthreads=POOL_THREADS, **self._rings
        )[0]

    def filter(self, values: Floats, response: Floats) -> Floats:
        """`values` with each multipole multiplied by `response[ℓ]`."""
        return self.synthesise(self.analyse(values) * response[self.ell])

    def power(self, alm: Complexes, other: Complexes | None = None) -> Floats:
        """C_ℓ of `alm`, or its cross-spectrum with `other`."""
        other = alm if other is None else other

        def product(part: slice) -> Floats:
            return alm.real[part] * other.real[part] + alm.imag[part] * other.imag[part]

        total = np.zeros(self.lmax + 1)
        for start in range(0, len(self.ell), CACHED_MODES):
            part = slice(start, start + CACHED_MODES)
            np.add.at(total, self.ell[part], product(part))
        # Each m > 0 stands for ±m.
        total = 2 * total - product(slice(self.lmax + 1))
        return total / (2 * np.arange(self.lmax + 1) + 1)

    def amplitudes(self, spectrum: Floats) -> Floats:
        """The standard deviation of the real part of each a_ℓm of a field with this spectrum."""
        amplitudes = np.sqrt(spectrum / 2)[self.ell]
        amplitudes[: self.lmax + 1] *= np.sqrt(2)
        return amplitudes

    def gaussian_field(self, amplitudes: Floats, rng: np.random.Generator) -> Floats:
        """A Gaussian random field. The same `rng` gives the same sky on every footprint."""
        return self.coloured(self.white_alm(rng), amplitudes)

    def white_alm(self, rng: np.random.Generator) -> Complexes:
        return rng.standard_normal(2 * len(self.ell)).view(np.complex128)

    def coloured(self, alm: Complexes, amplitudes: Floats) -> Floats:
        """The field that `white_alm` gives with these amplitudes. It spoils `alm`."""
        alm *= amplitudes
        alm.imag[: self.lmax + 1] = 0
        return self.synthesise(alm)


def gaussian_beam(fwhm: float, lmax: int) -> Floats:
    """What a Gaussian of this full width, in degrees, leaves of each multipole's amplitude."""
    ell = np.arange(lmax + 1)
    return np.exp(-ell * (ell + 1) * np.radians(fwhm) ** 2 / (16 * np.log(2)))


class Smoothing:
    """Takes the Gaussian-weighted mean of a map around each pixel, over the footprint alone."""

    def __init__(self, footprint: Footprint, fwhm: float) -> None:
        self._coverage, self._beam = footprint.coverage, gaussian_beam(fwhm, footprint.lmax)
        self._transforms = Transforms(footprint, max(int(np.count_nonzero(self._beam > 1e-7)), 2) - 1)
        weight = self._transforms.filter(self._coverage, self._beam)
        self._weight = weight.clip(min=1e-3 * weight.max())

    def __call__(self, values: Floats) -> Floats:
        mean = self._transforms.filter(self._coverage * values, self._beam) / self._weight
        # A kernel that is hardly wider than a pixel rings, which must not turn a positive template negative.
        return mean.clip(values.min(), values.max())
