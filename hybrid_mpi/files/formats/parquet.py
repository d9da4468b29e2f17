"""Parquet tables: one file, or the folder of a dataset."""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files import hats
from hybrid_mpi.files.formats.base import Columns, Table, with_gaps
from hybrid_mpi.files.formats.text_cells import to_number
from hybrid_mpi.files.limits import CHUNK_VALUES


class ParquetTable(Table):
    """The folders named KEY=VALUE that a file lies in give it further columns."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as stream, pq.ParquetFile(stream) as file:
            schema = file.schema_arrow
            super().__init__(schema.names, rows=file.metadata.num_rows)
        self._path = path
        self._stored_names = dict(zip(self.names, schema.names, strict=True))
        self._partition = {key: value for key, value in _partition(path) if key not in self.names}
        self.unlisted = list(self._partition)
        self.header = {
            key.decode(errors="replace").upper(): value.decode(errors="replace")
            for key, value in (schema.metadata or {}).items()
        }
        hats.refuse_supplement(settings := hats.properties_of_leaf(path))
        self.header |= {key.upper(): value for key, value in settings.items()}

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        stored = [self._stored_names[name] for name in names if name not in self._partition]
        # Without a buffer size, a whole row group is read at once.
        with (
            self._path.open("rb") as stream,
            pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False) as file,
        ):
            for batch in file.iter_batches(CHUNK_VALUES // 4, columns=stored, use_threads=False):
                yield {name: self._column(batch, name, name in text) for name in names}

    def _column(self, batch: pa.RecordBatch, name: str, as_text: bool) -> np.ndarray:
        if name in self._partition:
            word = self._partition[name]
            number = None if as_text else int(word) if re.fullmatch(r"-?\d{1,18}", word) else to_number(word)
            return np.full(len(batch), word if number is None else number)
        column = batch.column(self._stored_names[name])
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        return column.to_numpy(zero_copy_only=False) if as_text else _numbers(name, column)


class ParquetFolder(Table):
    def __init__(self, folder: Path, files: Sequence[Path]) -> None:
        self._parts = first, *_ = [ParquetTable(file) for file in files]
        for file, part in zip(files, self._parts, strict=True):
            if {*part.names, *part.unlisted} != {*first.names, *first.unlisted}:
                raise InputError(
                    f"its parts {files[0].relative_to(folder)} and {file.relative_to(folder)} have different "
                    "columns. Keep one table in the folder."
                )
        super().__init__(first.names, rows=sum(part.rows or 0 for part in self._parts))
        self.unlisted, self.header = first.unlisted, first.header

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        for part in self._parts:
            yield from part.chunks(names, text=text)


def _partition(path: Path) -> Iterator[tuple[str, str]]:
    for folder in path.absolute().parents:
        key, sign, value = folder.name.partition("=")
        if not (key and sign):
            return
        yield unquote(key), "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)


def _numbers(name: str, column: pa.Array) -> np.ndarray:
    kind = column.type
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        if len(pc.list_value_length(column).drop_null().unique()) != 1:
            raise InputError(f"column {name} holds arrays of varying length, which are not read.")
        flat, present = _numbers(name, column.flatten()), column.is_valid().to_numpy(zero_copy_only=False)
        cells = flat.reshape(present.sum(), -1, *flat.shape[1:])[np.cumsum(present) - 1]
        return with_gaps(cells, ~present.reshape(-1, *[1] * flat.ndim))
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        column = column.cast(pa.float64())  # these would arrive as Python objects
    elif pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        filled = column.fill_null(pa.scalar(0).cast(kind)).to_numpy(zero_copy_only=False)
        return with_gaps(filled, column.is_null().to_numpy(zero_copy_only=False))
    return column.to_numpy(zero_copy_only=False)
