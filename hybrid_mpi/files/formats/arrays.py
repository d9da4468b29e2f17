"""NumPy arrays as tables: .npy and .npz files, and anything that slices like an array."""

import math
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import Columns, Table, choose_part, listing
from hybrid_mpi.files.limits import CHUNK_BYTES, CHUNK_VALUES, MAX_BLOCK_BYTES

MAX_ARRAY_COLUMNS = 1000


class ColumnTable(Table):
    """Columns of one length that are in memory."""

    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        super().__init__(list(columns), rows=len(next(iter(columns.values()))))
        self._columns = dict(zip(self.names, columns.values(), strict=True))

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        for start in range(0, self.rows or 0, CHUNK_VALUES):
            yield {name: self._columns[name][start : start + CHUNK_VALUES] for name in names}


class ArrayTable(Table):
    """One array: of records, or one column, or a matrix whose longer axis runs along the rows."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        if len(shape) not in (1, 2) or (dtype.names and len(shape) != 1) or min(shape) < 0:
            raise InputError(f"holds an array of shape {shape}, which is not a table.")
        width = min(shape) if len(shape) == 2 else 1
        if width > MAX_ARRAY_COLUMNS or 0 in shape:
            raise InputError(f"holds an array of shape {shape}, which is empty or an image, not a table.")
        super().__init__(dtype.names or [""] * width, rows=max(shape))
        self.numbered = not dtype.names
        self._shape, self._dtype = shape, dtype
        self._step = max(1, min(CHUNK_VALUES, CHUNK_BYTES // max(1, dtype.itemsize * width)))

    def _slice(self, index: Any) -> np.ndarray:
        raise NotImplementedError

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        transposed = len(self._shape) == 2 and self._shape[0] < self._shape[1]
        positions = {name: self.names.index(name) for name in names}
        for start in range(0, self.rows or 0, self._step):
            rows = slice(start, start + self._step)
            block = self._slice((slice(None), rows)).T if transposed else self._slice(rows)
            if self._dtype.names:
                yield {name: np.array(block[self._dtype.names[at]]) for name, at in positions.items()}
            else:
                yield {name: np.array(block.reshape(len(block), -1)[:, at]) for name, at in positions.items()}


class NpyTable(ArrayTable):
    def __init__(self, path: Path) -> None:
        with path.open("rb") as stream:
            shape, dtype = _read_header(stream)
            needed = stream.tell() + math.prod(shape) * dtype.itemsize
        if path.stat().st_size < needed:
            raise InputError(f"is truncated: it has {path.stat().st_size:,} of {needed:,} bytes.")
        super().__init__(shape, dtype)
        self._path = path

    def _slice(self, index: Any) -> np.ndarray:
        # Mapped afresh for each chunk, so that the pages already read are given back.
        return np.load(self._path, mmap_mode="r", allow_pickle=False).reshape(self._shape)[index]


class _LoadedTable(ArrayTable):
    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array.shape, array.dtype)
        self._array = array

    def _slice(self, index: Any) -> np.ndarray:
        return self._array[index]


def open_npz(path: Path, part: str | int | None, setting: str) -> Table:
    """The arrays as long as `part` are the columns, and single values the header."""
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError("is a spreadsheet or a zip archive. Save the table as CSV, or unpack it.")
        shapes, size = {}, 0
        for member in members:
            with archive.open(member) as stream:
                shape, dtype = _read_header(stream)
            shapes[member.removesuffix(".npy")] = shape
            size += math.prod(shape) * dtype.itemsize
    if size > MAX_BLOCK_BYTES:
        raise InputError(f"unpacks to {size:,} bytes; the limit for .npz is {MAX_BLOCK_BYTES:,}. Use FITS.")
    arrays = [name for name, shape in shapes.items() if shape]
    if part is not None and part not in arrays:
        raise InputError(f"has no array {part!r}. Set {setting} to one of: {listing(arrays)}.")
    aligned = all(len(shapes[name]) == 1 and shapes[name] == shapes[arrays[0]] for name in arrays)
    chosen = str(part or choose_part(arrays[:1] if aligned else arrays, setting))
    beside = [name for name in arrays if shapes[name] == shapes[chosen]]
    with np.load(path, allow_pickle=False) as content:
        array = content[chosen].reshape(shapes[chosen])
        table: Table
        if array.ndim == 1 and not array.dtype.names:
            table = ColumnTable({name: content[name].reshape(array.shape) for name in beside})
            table.preferred = chosen if part else None
        else:
            table = _LoadedTable(array)
        table.header = {name.upper(): content[name].item() for name in shapes if name not in arrays}
    return table


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise InputError(
            "holds pickled Python objects (dtype object), which are never loaded because they can run code. "
            "Save a plain numeric array."
        )
    # NaMaster, for one, wraps a single map or spectrum in axes of length 1.
    return tuple(length for length in shape if length != 1) or shape[:1], dtype
