"""Several mocks from one transform: copies of the footprint on separate parts of the sky."""

import itertools
from collections.abc import Iterator

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.transforms import Transforms


class Patches:
    """The footprint's images under the grid's quarter turns and north-south mirror, where they don't overlap.

    Each sees the same statistics as the footprint. They lie on its rings or on the mirrored ones, which a
    transform gets almost for free. They share the largest scales, so they suit a mean but not a covariance.
    """

    def __init__(self, footprint: Footprint) -> None:
        grid = ducc0.healpix.Healpix_Base(footprint.nside, "RING")
        theta, phi = grid.pix2ang(footprint.pixels).T
        taken = np.zeros(grid.npix(), bool)
        images = []
        for colatitude, quarters in itertools.product((theta, np.pi - theta), (0, 2, 1, 3)):
            image = grid.ang2pix(np.column_stack([colatitude, (phi + quarters * np.pi / 2) % (2 * np.pi)]))
            if not taken[image].any():
                taken[image] = True
                images.append(image)
        union = np.flatnonzero(taken)
        self.footprint = footprint
        self.transforms = Transforms(Footprint(footprint.nside, union, np.ones(len(union))))
        self.slots = np.searchsorted(union, images)

    def mocks(self, spectrum: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Lognormal overdensities on the footprint, their mean removed, for as long as they are asked for."""
        field = LognormalField(self.transforms, spectrum)
        while True:
            sky = field.draw(rng)
            for slots in self.slots:
                yield self.footprint.centre(sky[slots])
