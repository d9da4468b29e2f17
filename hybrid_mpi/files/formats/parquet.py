"""Parquet tables."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from hybrid_mpi.files.formats.base import Columns, Table
from hybrid_mpi.files.limits import CHUNK_VALUES


class ParquetTable(Table):
    def __init__(self, path: Path) -> None:
        with path.open("rb") as stream, pq.ParquetFile(stream) as file:
            schema = file.schema_arrow
            super().__init__(schema.names, rows=file.metadata.num_rows)
        self._path = path
        self._stored_names = dict(zip(self.names, schema.names, strict=True))
        self.header = {
            key.decode(errors="replace").upper(): value.decode(errors="replace")
            for key, value in (schema.metadata or {}).items()
        }

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        stored = [self._stored_names[name] for name in names]
        # Without a buffer size, a whole row group is read at once.
        with (
            self._path.open("rb") as stream,
            pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False) as file,
        ):
            for batch in file.iter_batches(CHUNK_VALUES // 4, columns=stored, use_threads=False):
                chunk = {}
                for name in names:
                    column = batch.column(self._stored_names[name])
                    if name not in text and (
                        pa.types.is_boolean(column.type) or pa.types.is_decimal(column.type)
                    ):
                        column = column.cast(pa.float64())  # these would arrive as Python objects
                    chunk[name] = column.to_numpy(zero_copy_only=False)
                yield chunk
