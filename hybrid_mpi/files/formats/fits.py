"""FITS tables and one-dimensional images, plain or compressed in tiles.

astropy parses the headers and the rows, but they are streamed here, since it holds or maps a whole file.
It unpacks the tiles of images, but not those of tables.
"""

import math
import re
import warnings
import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.access import is_compressed, open_bytes
from hybrid_mpi.files.formats.base import Columns, Table, choose_numbered, with_gaps
from hybrid_mpi.files.limits import CHUNK_BYTES, CHUNK_VALUES, MAX_BLOCK_BYTES

BLOCK = 2880
_MAX_HEADER_BLOCKS = 2000
_ORIGINAL = re.compile(r"Z(BITPIX|NAXIS\d*|FORM\d+)")
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MAX_COLUMNS = 32


@dataclass(frozen=True)
class Extension:
    number: int
    header: fits.Header
    keywords: dict[str, Any]
    start: int  # of the data, in bytes
    size: int
    packed: "Extension | None" = None  # as it is stored, if that is in compressed tiles

    @property
    def name(self) -> str:
        return str(self.keywords.get("EXTNAME", "")).strip()

    @property
    def is_table(self) -> bool:
        return self.keywords.get("XTENSION") in ("BINTABLE", "TABLE")

    @property
    def axes(self) -> list[int]:
        return _axes(self.keywords)


def extensions(path: Path) -> Iterator[Extension]:
    with open_bytes(path) as stream:
        number = 0
        while (header := _read_header(stream)) is not None:
            keywords = _keywords(header)
            axes = _axes(keywords)
            values = math.prod(axes) + int(keywords.get("PCOUNT", 0)) if axes else 0
            size = values * abs(int(keywords["BITPIX"])) // 8
            if min([size, *axes]) < 0:
                raise InputError("is damaged: its header gives a negative size.")
            start = stream.tell()
            yield Extension(number, header, keywords, start, size)
            end = start + size
            length = stream.seek(min(end, 2**62)) if is_compressed(stream) else path.stat().st_size
            if length < end:
                raise InputError(f"is truncated: it has {length:,} of the {end:,} bytes in its header.")
            stream.seek(end + -size % BLOCK)
            number += 1


def data_blocks(path: Path, start: int, size: int, step: int) -> Iterator[bytes]:
    with open_bytes(path) as stream:
        stream.seek(start)
        for done in range(0, size, step):
            wanted = min(step, size - done)
            data = stream.read(wanted)
            if len(data) < wanted:
                raise InputError("is truncated.")
            yield data


def _read_header(stream: IO[bytes]) -> fits.Header | None:
    blocks = [stream.read(BLOCK)]
    if not blocks[0].startswith((b"SIMPLE", b"XTENSION")):
        return None
    while len(blocks) < _MAX_HEADER_BLOCKS and len(blocks[-1]) == BLOCK:
        if any(blocks[-1].startswith(b"END     ", card) for card in range(0, BLOCK, 80)):
            with warnings.catch_warnings(action="ignore"):
                return fits.Header.fromstring(re.sub(rb"[\x80-\xff]", b"?", b"".join(blocks)))
        blocks.append(stream.read(BLOCK))
    raise InputError("is truncated or damaged: a FITS header has no end.")


def _keywords(header: fits.Header) -> dict[str, Any]:
    keywords = {}
    with warnings.catch_warnings(action="ignore"):
        for card in header.cards:
            try:
                if isinstance(card.value, str | int | float):
                    keywords[card.keyword.upper()] = card.value
            except fits.VerifyError:
                continue  # old files have malformed cards; one that matters is missed later, by name
    return keywords


def _axes(keywords: dict[str, Any]) -> list[int]:
    return [int(keywords[f"NAXIS{axis + 1}"]) for axis in range(int(keywords["NAXIS"]))]


def as_unpacked(hdu: Extension) -> Extension:
    """The extension with the keywords that it had before it was compressed, if it was."""
    if not (hdu.keywords.get("ZIMAGE") or hdu.keywords.get("ZTABLE")):
        return hdu
    original = {
        match[1].replace("FORM", "TFORM"): value
        for key, value in hdu.keywords.items()
        if (match := _ORIGINAL.fullmatch(key))
    }
    original |= {"XTENSION": "IMAGE"} if hdu.keywords.get("ZIMAGE") else {}
    return replace(hdu, keywords=hdu.keywords | original, packed=hdu)


def is_lossy(hdu: Extension) -> bool:
    return "ZSCALE" in (*hdu.keywords, *hdu.keywords.values())


def image_column(path: Path, hdu: Extension, at: int) -> Iterator[np.ndarray]:
    """Line `at` along the image's longest axis, as stored."""
    shape, tile = hdu.axes[::-1], 1
    long = int(np.argmax(shape))
    for axis, length in enumerate(hdu.axes, 1):
        tile *= int(hdu.keywords.get(f"ZTILE{axis}", length if axis == 1 else 1))
    _require_small(8 * tile)
    # Whole tiles, or each would be unpacked many times.
    along = int(hdu.keywords.get(f"ZTILE{len(shape) - long}", shape[long] if long == len(shape) - 1 else 1))
    step = along * max(1, CHUNK_VALUES // along)
    with warnings.catch_warnings(action="ignore"):
        file = fits.open(path, do_not_scale_image_data=True)
        section = file[hdu.number].section
    with file:
        for start in range(0, shape[long], step):
            index: list[int | slice] = [at if length > 1 else 0 for length in shape]
            index[long] = slice(start, start + step)
            yield np.asarray(section[tuple(index)])


def table_blocks(path: Path, hdu: Extension, dtype: np.dtype, rows_at_once: int) -> Iterator[bytes]:
    """The table's rows, as an ordinary file would hold them."""
    assert hdu.packed is not None
    keywords, (row_bytes, rows), (pointer_bytes, tiles) = hdu.keywords, hdu.axes, hdu.packed.axes
    heap = hdu.start + int(keywords.get("THEAP", pointer_bytes * tiles))
    length, fields = int(keywords["ZTILELEN"]), int(keywords["TFIELDS"])
    _require_small(min(length, rows) * row_bytes)
    if tiles != -(-rows // length):
        raise InputError("is damaged: its tiles do not add up to its rows.")
    with open_bytes(path) as stream:
        stream.seek(hdu.start)
        pointers = np.frombuffer(stream.read(pointer_bytes * tiles), f">i{pointer_bytes // fields // 2}")
        for tile, columns in enumerate(pointers.reshape(tiles, fields, 2).tolist()):
            count, parts = min(length, rows - tile * length), []
            for at, (size, offset) in enumerate(columns):
                stream.seek(heap + offset)
                method = str(keywords.get(f"ZCTYP{at + 1}", "GZIP_2"))
                plain = _unpack(stream.read(size), method, dtype[at].base, count * dtype[at].itemsize)
                parts.append(plain.reshape(count, dtype[at].itemsize))
            block = np.hstack(parts)
            for start in range(0, count, rows_at_once):
                yield block[start : start + rows_at_once].tobytes()


def _require_small(tile_bytes: int) -> None:
    if tile_bytes > MAX_BLOCK_BYTES:
        raise InputError(
            f"has tiles of {tile_bytes:,} bytes; the limit is {MAX_BLOCK_BYTES:,}. Unpack it with `funpack`."
        )


def _unpack(data: bytes, method: str, dtype: np.dtype, size: int) -> np.ndarray:
    if method == "RICE_1":
        return _unpack_rice(data, dtype.itemsize, size // dtype.itemsize)
    if method not in ("GZIP_1", "GZIP_2"):
        raise InputError(f"is compressed with {method}, which is not read. Unpack it with `funpack`.")
    plain = np.frombuffer(zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(data, size + 1), np.uint8)
    shuffled = method == "GZIP_2" and dtype.kind in "iuf"  # all first bytes, then all second ones…
    return plain.reshape(dtype.itemsize, -1).T.ravel() if shuffled else plain


def _unpack_rice(data: bytes, width: int, count: int) -> np.ndarray:
    """By way of an image of one tile, for which astropy has the decoder."""
    header = fits.BinTableHDU().header
    header.update(NAXIS1=8, NAXIS2=1, PCOUNT=len(data), TFIELDS=1, TTYPE1="COMPRESSED_DATA", TFORM1="1PB")
    header.update(ZIMAGE=True, ZBITPIX=8 * width, ZNAXIS=1, ZNAXIS1=count, ZTILE1=count, ZCMPTYPE="RICE_1")
    header.update(ZNAME1="BLOCKSIZE", ZVAL1=32, ZNAME2="BYTEPIX", ZVAL2=width)
    content = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode()
    content += np.array([len(data), 0], ">i4").tobytes() + data
    image = fits.HDUList.fromstring(content + bytes(-len(content) % BLOCK))[1].data
    return image.astype(image.dtype.newbyteorder(">")).view(np.uint8)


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


def open_fits(found: Sequence[Extension], path: Path, part: str | int | None, setting: str) -> Table:
    usable = [hdu for hdu in map(as_unpacked, found) if hdu.is_table or holds_columns(hdu)]
    if not usable:
        if any(hdu.size for hdu in found):
            raise InputError("holds an image, not a table or a HEALPix map. Reproject it first.")
        raise InputError("holds a header but no data: it is empty or truncated.")
    healpix = [hdu for hdu in usable if {"NSIDE", "HPXNSIDE"} & set(hdu.keywords)]
    if part is None and len(healpix) == 1:
        usable = healpix
    hdu = as_unpacked(found[choose_numbered({hdu.number: hdu.name for hdu in usable}, part, setting)])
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
