"""HealSparse maps, as tables of pixel numbers and values."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import healsparse
import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import Columns, Table
from hybrid_mpi.files.limits import CHUNK_VALUES


class HealSparseTable(Table):
    """A HealSparse map in FITS, Parquet or HDF5. A wide mask's value is its bytes, lowest bits first."""

    def __init__(self, path: Path, header: Mapping[str, Any], **where: str) -> None:
        self._path, self._where = str(path), where
        coverage = healsparse.HealSparseCoverage.read(self._path, **where)
        self._covered = coverage.coverage_mask.nonzero()[0].tolist()
        self._step = max(1, 4 * CHUNK_VALUES // coverage.nfine_per_cov)
        if not self._covered:
            raise InputError("is an empty HealSparse map.")
        sample = self._read(self._covered[:1])
        self._fields = list(sample.dtype.names or ()) if sample.is_rec_array else []
        super().__init__(["PIXEL", *(self._fields or ["VALUE"])], rows=None)
        self.is_wide_mask = bool(sample.is_wide_mask_map)
        self.omits_zeros = self.is_wide_mask or sample.sentinel == 0
        self.header = {"NSIDE": int(coverage.nside_sparse), "ORDERING": "NESTED", "INDXSCHM": "EXPLICIT"}
        self.header = {
            str(key).upper(): value for key, value in (header or sample.metadata or {}).items()
        } | self.header

    def _read(self, covered: list[int]) -> Any:
        return healsparse.HealSparseMap.read(self._path, pixels=covered, **self._where)

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        for start in range(0, len(self._covered), self._step):
            part = self._read(self._covered[start : start + self._step])
            pixels = part.valid_pixels
            values = part.get_values_pix(pixels)
            if self.is_wide_mask:
                values = np.ascontiguousarray(values).view(f"V{part.wide_mask_width}").ravel()
            columns = [pixels, *([values[field] for field in self._fields] or [values])]
            yield {name: columns[self.names.index(name)] for name in names}
