"""FITS extensions that `fpack` has compressed in tiles. astropy unpacks images, but not tables."""

import re
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.access import open_bytes
from hybrid_mpi.files.formats.fits_extensions import BLOCK, Extension
from hybrid_mpi.files.limits import CHUNK_VALUES, MAX_BLOCK_BYTES

_ORIGINAL = re.compile(r"Z(BITPIX|NAXIS\d*|FORM\d+)")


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
