"""Walk through a FITS file's extensions without reading their data."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from astropy.io import fits

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.access import is_compressed, open_bytes

BLOCK = 2880
_MAX_HEADER_BLOCKS = 2000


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
                return fits.Header.fromstring(
                    b"".join(blocks).decode("ascii", "replace").replace("\ufffd", "?")
                )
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
