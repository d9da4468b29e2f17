"""What its eight neighbours predict of each pixel, and the patches over which sums are nearly independent."""

import ducc0
import numpy as np
from numpy.polynomial.legendre import legval
from scipy.sparse import csr_array

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.sky.footprint import Footprint

# White variance added to the field's, as a share of it: unlike a mock, a real map has no highest multipole.
NUGGET = 0.05
BLOCK = 8192
MIN_PATCHES = 150


class Neighbours:
    """Kriging for a field of this `spectrum` with white noise of variance `noise` in each pixel.

    `precision` is 1 over the variance of a pixel given its neighbours; `signal` is the field's share of it.
    """

    def __init__(self, footprint: Footprint, spectrum: Floats, noise: Floats) -> None:
        grid = ducc0.healpix.Healpix_Base(footprint.nside, "RING")
        chords = np.linspace(0, 6 * np.sqrt(footprint.pixel_area), 600)
        table = legval(1 - chords**2 / 2, spectrum * (2 * np.arange(len(spectrum)) + 1) / (4 * np.pi))
        white = noise + NUGGET * table[0]
        size = footprint.size
        places, weights = np.empty((size, 8), np.int32), np.empty((size, 8))
        unexplained = np.empty(size)
        for start in range(0, size, BLOCK):
            block = slice(start, start + BLOCK)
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

    def surprise(self, values: Floats) -> Floats:
        """Each pixel of a map of zero mean, less its prediction, times the precision."""
        return (values - self._predict @ values) * self.precision


def patch_labels(footprint: Footprint) -> Integers:
    """Each pixel's place among the largest HEALPix pixels of which the footprint fills 150 or more."""
    nested = footprint.nested_pixels()
    levels = max(int(np.log2(footprint.size / MIN_PATCHES) / 2), 0)
    return np.unique(nested >> 2 * levels, return_inverse=True)[1]
