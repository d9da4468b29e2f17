"""HealSparse maps, as tables of pixel numbers and values."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import healsparse

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import Columns, Table
from hybrid_mpi.files.formats.fits_extensions import Extension
from hybrid_mpi.files.limits import CHUNK_VALUES


class HealSparseTable(Table):
    def __init__(self, path: Path, extensions: Sequence[Extension]) -> None:
        if len(extensions) < 2:
            raise InputError("is truncated: it has a HealSparse coverage map but no values.")
        keywords = extensions[1].keywords
        if keywords.get("WIDEMASK"):
            raise InputError(
                "is a HealSparse wide mask, whose bits have no fixed meaning. Save a boolean map."
            )
        fields = range(1, keywords["TFIELDS"] + 1) if "PRIMARY" in keywords else ()
        self._fields = [keywords[f"TTYPE{number}"] for number in fields]
        super().__init__(["PIXEL", *(self._fields or ["VALUE"])], rows=None)
        self._path = path
        self.header = extensions[0].keywords | keywords | {"ORDERING": "NESTED", "INDXSCHM": "EXPLICIT"}

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        coverage = healsparse.HealSparseCoverage.read(str(self._path))
        covered = coverage.coverage_mask.nonzero()[0]
        step = max(1, 4 * CHUNK_VALUES // coverage.nfine_per_cov)
        for start in range(0, len(covered), step):
            part = healsparse.HealSparseMap.read(
                str(self._path), pixels=covered[start : start + step].tolist()
            )
            pixels = part.valid_pixels
            values = part.get_values_pix(pixels)
            columns = [pixels, *([values[field] for field in self._fields] or [values])]
            yield {name: columns[self.names.index(name)] for name in names}
