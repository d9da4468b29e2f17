"""FITS images that hold one array, or a few side by side, as `fits.writeto` saves them."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from hybrid_mpi.files.formats.base import Columns, Table, with_gaps
from hybrid_mpi.files.formats.fits_extensions import Extension, data_blocks
from hybrid_mpi.files.formats.fits_tiles import image_column
from hybrid_mpi.files.limits import CHUNK_VALUES

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MAX_COLUMNS = 32


def holds_columns(hdu: Extension) -> bool:
    """A picture of the sky does not."""
    axes = [length for length in hdu.axes if length > 1]
    if not hdu.size or not axes:
        return False
    return len(axes) == 1 or (len(axes) == 2 and min(axes) <= _MAX_COLUMNS and "CTYPE2" not in hdu.keywords)


class ImageTable(Table):
    """The longer axis runs along the rows."""

    def __init__(self, path: Path, hdu: Extension) -> None:
        axes = [length for length in hdu.axes if length > 1]
        super().__init__([""] * (min(axes) if len(axes) == 2 else 1), rows=max(axes))
        self.numbered = True
        self._path, self._hdu = path, hdu
        self._interleaved = axes[0] < axes[-1]
        self._dtype = np.dtype(_TYPES[hdu.keywords["BITPIX"]])

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        for parts in zip(*(self._column(self.names.index(name)) for name in names), strict=True):
            yield dict(zip(names, parts, strict=True))

    def _column(self, at: int) -> Iterator[np.ndarray]:
        hdu, width, step = self._hdu, len(self.names), CHUNK_VALUES * self._dtype.itemsize
        if hdu.packed:
            yield from map(self._scaled, image_column(self._path, hdu, at))
        elif self._interleaved:
            for data in data_blocks(self._path, hdu.start, hdu.size, step * width):
                yield self._scaled(np.frombuffer(data, self._dtype)[at::width])
        else:
            size = hdu.size // width
            for data in data_blocks(self._path, hdu.start + at * size, size, step):
                yield self._scaled(np.frombuffer(data, self._dtype))

    def _scaled(self, stored: np.ndarray) -> np.ndarray:
        keywords, values = self._hdu.keywords, stored
        scale, zero = keywords.get("BSCALE", 1), keywords.get("BZERO", 0)
        if (stored.dtype.itemsize, scale, zero) == (8, 1, 2**63):
            values = stored.astype(np.uint64) ^ np.uint64(zero)  # floats would lose the digits
        elif (scale, zero) != (1, 0):
            values = stored * np.float64(scale) + zero
        return with_gaps(values, stored == keywords["BLANK"]) if "BLANK" in keywords else values
