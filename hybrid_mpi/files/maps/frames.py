"""Chooses the one coordinate frame that all maps are brought to, and rotates maps into it."""

from collections.abc import Iterator

import ducc0
import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import Frame
from hybrid_mpi.files.formats.base import listing
from hybrid_mpi.files.limits import CHUNK_VALUES
from hybrid_mpi.files.maps.grid import Grid, average, mean_coverage, shift
from hybrid_mpi.files.maps.reader import Chunk, MapFile, MapStream

FRAME_LETTERS: dict[Frame, str] = {"equatorial": "C", "galactic": "G", "ecliptic": "E"}


def common_frame(
    wanted: Frame | None, counts: MapFile | None, mask: MapFile | None, templates: list[MapFile]
) -> Frame | None:
    """Choose the frame of the counts, or else `wanted`, the mask's or the templates'."""
    if counts and counts.frame:
        if wanted not in (None, counts.frame):
            raise InputError(
                f"sky.counts: {counts.path}: is {counts.frame}, but sky.frame is {wanted}. Rotating "
                f'counts would change their shot noise: set sky.frame = "{counts.frame}".'
            )
        return counts.frame
    if wanted or (mask and mask.frame):
        return wanted or (mask.frame if mask else None)
    stated = [file for file in templates if file.frame]
    unstated = [file for file in (counts, mask) if file]
    if unstated and len({file.frame for file in stated}) > 1:
        raise InputError(
            f"{unstated[0].label}: {unstated[0].path}: states no frame, and the templates differ "
            f"({'; '.join(f'{file.label} is {file.frame}' for file in stated)}). Set sky.frame to "
            "this map's frame."
        )
    return stated[0].frame if stated else None


def frame_warnings(files: list[MapFile], frame: Frame | None) -> list[str]:
    """A frame left unstated is in doubt once any map is known not to be equatorial."""
    unstated = [key for file in files if file.frame is None for key in file.sources]
    if not unstated or not any(file.frame not in (None, "equatorial") for file in files):
        return []
    return [
        f"{listing(unstated)}: no frame is stated, so {frame} was assumed. If that is wrong, "
        f"set {listing([f'{key}.frame' for key in unstated])}."
    ]


def rotation(old: Frame, new: Frame) -> np.ndarray:
    """The matrix that takes a unit vector in one frame to the same direction in another."""
    import healpy as hp  # slow, since it brings in matplotlib

    return np.asarray(hp.Rotator(coord=[FRAME_LETTERS[old], FRAME_LETTERS[new]]).mat)


class RotatedMaps:
    """Maps sampled at the centres of a footprint's sub-pixels in another frame.

    Averaging such samples keeps edges and unobserved pixels in place; a harmonic rotation would ring.
    """

    def __init__(
        self, stream: MapStream, old: Frame, new: Frame, grid: Grid, *, is_mask: bool = False
    ) -> None:
        self.keys = stream.keys
        self.nside = grid.nside * (4 if grid.nside <= 256 else 2)
        self._stream, self._grid, self._is_mask = stream, grid, is_mask
        self._to_old = rotation(new, old)

    def chunks(self) -> Iterator[Chunk]:
        nside = self._grid.nside
        held_nside = min(self._stream.nside, max(nside, min(4 * nside, 1024)))
        if self._is_mask:
            held = {self.keys[0]: mean_coverage(self._stream, held_nside)}
        else:
            held = {
                key: result.values for key, result in average(self._stream, Grid.full_sky(held_nside)).items()
            }
        bits = shift(self.nside, nside)
        old, new = (ducc0.healpix.Healpix_Base(each, "NEST") for each in (held_nside, self.nside))
        for start in range(0, len(self._grid.pixels), CHUNK_VALUES >> bits):
            parents = self._grid.pixels[start : start + (CHUNK_VALUES >> bits)]
            pixels = ((parents[:, None] << bits) + np.arange(1 << bits)).ravel()
            origins = old.vec2pix(new.pix2vec(pixels) @ self._to_old.T)
            yield pixels, {key: held[key][origins] for key in self.keys}
