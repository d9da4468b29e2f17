"""FITS tables and one-dimensional images. Rows are streamed, because astropy holds or maps a whole file."""

import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import Columns, Table, choose_part, listing, with_gaps
from hybrid_mpi.files.formats.fits_extensions import BLOCK, Extension, data_blocks
from hybrid_mpi.files.formats.fits_image import ImageTable, holds_columns
from hybrid_mpi.files.formats.fits_tiles import as_unpacked, is_lossy, table_blocks
from hybrid_mpi.files.limits import CHUNK_BYTES, CHUNK_VALUES, MAX_BLOCK_BYTES


def open_fits(found: Sequence[Extension], path: Path, part: str | int | None, setting: str) -> Table:
    usable = [hdu for hdu in map(as_unpacked, found) if hdu.is_table or holds_columns(hdu)]
    if not usable:
        if any(hdu.size for hdu in found):
            raise InputError("holds an image, not a table or a HEALPix map. Reproject it first.")
        raise InputError("holds a header but no data: it is empty or truncated.")
    labels = [f"{hdu.number} ({hdu.name})" if hdu.name else str(hdu.number) for hdu in usable]
    if part is None:
        healpix = [hdu for hdu in usable if {"NSIDE", "HPXNSIDE"} & set(hdu.keywords)]
        chosen = healpix if len(healpix) == 1 else [usable[labels.index(choose_part(labels, setting))]]
    else:
        chosen = [hdu for hdu in usable if str(part).upper() in (str(hdu.number), hdu.name.upper())]
        if len(chosen) != 1:
            raise InputError(f"has no single table {part!r}. Set {setting} to one of: {listing(labels)}.")
    hdu = chosen[0]
    table = _RowTable(path, hdu) if hdu.is_table else ImageTable(path, hdu)
    table.header = found[0].keywords | hdu.keywords
    table.comments = [str(card.value) for card in hdu.header.cards if card.keyword == "COMMENT"]
    if hdu.packed and is_lossy(hdu):
        table.warnings.append(
            "was compressed with loss, which blurs zeros and marks such as UNSEEN. "
            "`fpack -g -q 0` keeps the values as they are."
        )
    return table


class _RowTable(Table):
    def __init__(self, path: Path, hdu: Extension) -> None:
        self._path, self._hdu = path, hdu
        self._row_bytes, rows = hdu.axes
        if self._row_bytes > MAX_BLOCK_BYTES:
            raise InputError(f"has rows of {self._row_bytes:,} bytes; the limit is {MAX_BLOCK_BYTES:,}.")
        fields = int(hdu.keywords["TFIELDS"])
        if not (0 < fields < 1000 and rows and self._row_bytes):
            raise InputError("has no rows or no columns.")
        numbers = range(1, fields + 1)
        super().__init__([str(hdu.keywords.get(f"TTYPE{number}", "")) for number in numbers], rows=rows)
        self.units = {name: str(hdu.keywords.get(f"TUNIT{at}", "")) for at, name in enumerate(self.names, 1)}
        self._binary = hdu.keywords["XTENSION"] == "BINTABLE"
        # A bare header for the chunks: astropy insists on distinct names, and is slow on long headers.
        self._header = fits.Header([(key, hdu.keywords[key]) for key in ("XTENSION", "BITPIX", "NAXIS")])
        self._header.update(NAXIS1=self._row_bytes, NAXIS2=0, PCOUNT=0, GCOUNT=1, TFIELDS=fields)
        for number in numbers:
            self._header[f"TTYPE{number}"] = f"c{number}"
            for key in (f"{stem}{number}" for stem in ("TFORM", "TBCOL", "TSCAL", "TZERO")):
                if key in hdu.keywords:
                    self._header[key] = hdu.keywords[key]
            if "," in (shape := str(hdu.keywords.get(f"TDIM{number}"))) and self._code(number) in "BIJKED":
                self._header[f"TDIM{number}"] = shape
        if self._binary:
            self._dtype = dtype = self._parse(b"").columns.dtype.newbyteorder(">")
            if dtype.itemsize != self._row_bytes:
                raise InputError("is damaged: its column formats do not add up to the length of a row.")
            self.cell_size = max(1, *(math.prod(dtype[at].shape) for at in range(fields)))

    def _parse(self, data: bytes) -> Any:
        self._header["NAXIS2"] = len(data) // self._row_bytes
        kind = fits.BinTableHDU if self._binary else fits.TableHDU
        content = b"".join([self._header.tostring().encode(), data, bytes(-len(data) % BLOCK)])
        return kind.fromstring(content, uint=True)

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        step = max(1, min(CHUNK_BYTES // self._row_bytes, CHUNK_VALUES // self.cell_size))
        if self._hdu.packed:
            blocks = table_blocks(self._path, self._hdu, self._dtype, step)
        else:
            blocks = data_blocks(
                self._path, self._hdu.start, math.prod(self._hdu.axes), step * self._row_bytes
            )
        plain = all(map(self._is_plain, names))
        for data in blocks:
            with warnings.catch_warnings(action="ignore"):
                records = np.frombuffer(data, self._dtype) if plain else self._parse(data).data
                chunk = {name: self._column(records, name, name in text) for name in names}
            yield chunk

    def _code(self, number: int) -> str:
        return str(self._header[f"TFORM{number}"]).lstrip("0123456789")[:1]

    def _is_plain(self, name: str) -> bool:
        """Whether the stored bytes are the values, so that astropy, which is slower, has nothing to do."""
        number = self.names.index(name) + 1
        scaled = f"TSCAL{number}" in self._header or f"TZERO{number}" in self._header
        return self._binary and self._code(number) in "BIJKED" and not scaled

    def _column(self, records: Any, name: str, as_text: bool) -> np.ndarray:
        number = self.names.index(name) + 1
        if self._binary and self._code(number) in "PQ":
            raise InputError(f"column {name} holds arrays of varying length, which are not read.")
        values = np.asarray(records[f"c{number}"])
        values = values.astype(values.dtype.newbyteorder("="))
        stored = np.asarray(records)[f"c{number}"]
        null = self._hdu.keywords.get(f"TNULL{number}")
        if null is None or as_text or values.dtype.kind in "SU":
            return values
        missing = stored == null if self._binary else np.char.strip(stored) == str(null).strip().encode()
        return with_gaps(values, missing)
