"""A map averaged into larger HEALPix pixels, which carry nearly all that a large map tells of a response."""

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers, blocks
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.observation import Observation

# A map of more pixels is large. This is a little above the full sky at Nside 128, where a fit takes a second.
MOST_PIXELS = 250_000


def binned_nside(nside: int, pixels: float) -> int:
    """Return the highest Nside, up to its own, at which a map of so many `pixels` is not large."""
    while pixels > MOST_PIXELS:
        nside, pixels = nside // 2, pixels / 4
    return nside


def cell_window(size: int, nside: int, finest: int) -> Floats:
    """The share of C_ℓ that is left when pixels at the `finest` Nside are averaged into cells."""
    ell = np.arange(size)
    return np.exp(-ell * (ell + 1) * np.pi / 36 * (nside**-2.0 - finest**-2.0))


def binned_spectrum(spectrum: Floats, nside: int) -> Floats:
    """Return the spectrum of a map's means in cells. `spectrum` is the map's, up to 3·Nside − 1."""
    power = spectrum * cell_window(len(spectrum), nside, len(spectrum) // 3)
    binned = power[: 3 * nside]
    # The power above the cells' highest multipole reaches them as white noise.
    return binned + (pixel_variance(power) - pixel_variance(binned)) * 4 * np.pi / len(binned) ** 2


class Binning:
    """Gathers the pixels of the footprint `fine` into cells of this `nside`, by default its `binned_nside`.

    The cells make up `footprint`, and `cell` gives each pixel's place in it. At the pixels' own Nside,
    every map is left as it is.
    """

    def __init__(self, fine: Footprint, nside: int | None = None) -> None:
        self.fine = self.footprint = fine
        self.side = fine.nside // (nside := nside or binned_nside(fine.nside, fine.size))
        if self.side > 1:
            small, large = (ducc0.healpix.Healpix_Base(each, "RING") for each in (fine.nside, nside))
            rings = np.empty(fine.size, np.int32)
            for part in blocks(fine.size):
                rings[part] = large.nest2ring(
                    small.ring2nest(fine.pixels[part].astype(np.int64)) // self.side**2
                )
            present = np.bincount(rings) > 0
            self.cell = (np.cumsum(present, dtype=np.int32) - 1)[rings]
            self._area = np.bincount(self.cell, fine.coverage)
            self.footprint = Footprint(nside, np.flatnonzero(present), self._area / self.side**2)

    def sums(self, values: Floats) -> Floats:
        """The sum over each cell of a map times the coverage."""
        return _sums(values, self.fine.coverage, self.cell, len(self._area))

    def means(self, values: Floats) -> Floats:
        """The mean of a map in each cell."""
        return values if self.side == 1 else self.sums(values) / self._area

    def means_of_each(self, maps: Floats) -> Floats:
        """The `means` of a stack (map, pixel), as (map, cell)."""
        return maps if self.side == 1 else np.array([self.means(values) for values in maps])

    def coarsened(self, observation: Observation) -> Observation:
        """The galaxies of `observation`, as they would have been counted in the cells."""
        if self.side == 1:
            return observation
        if observation.noise is None:
            return Observation(self.means(observation.density))
        noise = self.means(observation.noise * self.fine.coverage) / self._area
        return Observation(self.means(observation.density), noise)


@kernel()
def _sums(values: Floats, coverage: Floats, cell: Integers, size: int) -> Floats:
    sums = np.zeros(size)
    for pixel in range(len(cell)):
        sums[cell[pixel]] += values[pixel] * coverage[pixel]
    return sums
