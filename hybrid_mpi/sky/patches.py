"""Several mocks from one sky: copies of the footprint on separate parts of it."""

import itertools
from collections.abc import Iterator

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.sky.batch_synthesis import BatchSynthesis
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import gaussian_spectrum, pixel_variance

TOLERANCE = 1e-3  # on the spectrum, which was measured on one map and is itself far less certain
SKIES_AT_ONCE = 10  # in single precision they take about the memory of one of ducc0's transforms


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
        gaussian = gaussian_spectrum(spectrum, self.footprint.nside, tolerance=TOLERANCE)[0]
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
