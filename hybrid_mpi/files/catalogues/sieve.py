"""Put points into pixels, and take out those that a mask hides, at the mask's own resolution."""

import numpy as np

from hybrid_mpi.config.sources import Frame
from hybrid_mpi.files.catalogues.part import Points
from hybrid_mpi.files.formats.moc import FINEST_ORDER
from hybrid_mpi.files.maps.grid import Grid, shift
from hybrid_mpi.files.maps.layers import read_mask
from hybrid_mpi.files.maps.reader import MapFile


class Sieve:
    """The `mask` must be in `frame`, or state none."""

    def __init__(self, mask: MapFile | None, nside: int, frame: Frame | None) -> None:
        self.mask, self.nside, self._frame = mask, nside, frame
        self.notes: list[str] = []
        if mask:
            self.grid, layer = read_mask(mask, nside, frame, whole_pixels=True)
            self.notes.append(layer.describe(nside, frame, slice(None)))
        else:
            self.grid = Grid.full_sky(nside)

    def sift(self, points: Points, nside: int) -> tuple[np.ndarray, np.ndarray]:
        """Each point's NESTED pixel at `nside`, and the places of the points that are not masked."""
        mask = self.mask
        finest = max(nside, 1 if mask is None else 2**FINEST_ORDER if mask.moc else mask.nside)
        pixels = points.pixels(finest, frame=self._frame, nest=True)
        if mask is None:
            return pixels, np.arange(len(pixels))
        inside = (
            np.flatnonzero(mask.moc.contains(pixels)) if mask.moc else self.grid.locate(finest, pixels)[0]
        )
        return pixels >> shift(finest, nside), inside
