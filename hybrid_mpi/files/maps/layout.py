"""What a table must say to be a HEALPix map: its pixels, Nside, ordering and frame."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import FRAME_SPELLINGS, ORDERING_SPELLINGS, Frame, MapSource, Ordering
from hybrid_mpi.files.access import option
from hybrid_mpi.files.formats.base import Table, listing, plain_name
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.tables import check_nside

_ROW_NUMBER_NAME = re.compile(r"unnamed: ?0|index|__index_level_0__", re.I)
_FRAME_KEYWORDS = ("COORDSYS", "COORDTYPE", "SKYCOORD", "COORD", "FRAME")
_OTHER_NAMES = {
    "mask": ("coverage", "fracarea", "fracgood", "fracdet"),
    "counts": ("count",),
    "regions": ("region",),
}
AREA_NAME = re.compile(r"mask|coverage|frac(?:area|good|det)\w*")
_TRUTH: dict[str, Ordering] = {"true": "nested", "t": "nested", "false": "ring", "f": "ring"}
_TRUTH |= {"1": "nested", "0": "ring"}

Stated = TypeVar("Stated", Frame, Ordering)


def settings(keys: Sequence[str], name: str) -> str:
    return listing([option(key, name) for key in keys])


def is_mask(key: str) -> bool:
    return key in ("sky.mask", "--mask")


def could_be_full_sky(size: int) -> bool:
    return size > 0 and size == 12 * math.isqrt(size // 12) ** 2


def value_choices(table: Table, pixels: str | None) -> list[str]:
    return [name for name in table.names if name != pixels and not _ROW_NUMBER_NAME.fullmatch(name)]


def highest_coverage(table: Table, column: str) -> float:
    """A coverage that was counted from random points scatters past 1, and to clip it would bias it."""
    if column == product.COVERAGE and product.is_ours(table.header):
        return math.inf
    return 2.0 if plain_name(column).startswith("fracarea") else 1.0


def value_column(table: Table, source: MapSource, key: str, pixels: str | None) -> str:
    setting = option(key, "column")
    choices = value_choices(table, pixels)
    if not choices:
        if pixels and is_mask(key):
            return pixels
        raise InputError("has pixel numbers but no column of values.")
    if source.column is not None:
        name = table.find(source.column, setting)
        if name == pixels:
            raise InputError(
                f"column {name} holds pixel numbers. Set {setting} to one of: {listing(choices)}."
            )
        return name
    own_name = key.partition(".")[2] or key.lstrip("-")
    if len(choices) == 1:
        return choices[0]
    if table.preferred in choices:
        return str(table.preferred)
    if own_name in choices:
        return own_name
    for wanted in (own_name.casefold(), *_OTHER_NAMES.get(own_name, ())):
        matches = [name for name in choices if name.casefold() == wanted]
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"has several columns and none is named {own_name!r}. Set {setting} to one of: {listing(choices)}."
    )


def find_nside(table: Table, source: MapSource, keys: Sequence[str], *, indexed: bool) -> int:
    """For a table without pixel numbers, the length is checked again as it is read."""
    setting = settings(keys, "nside")
    nside = source.nside
    stated = {word: table.header[word] for word in ("NSIDE", "HPXNSIDE") if word in table.header}
    if len(set(map(str, stated.values()))) > 1:
        raise InputError("has NSIDE and HPXNSIDE in its header, and they differ. Remove the wrong one.")
    for word, value in list(stated.items())[:1]:
        try:
            in_header = int(float(value))
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"has {word} = {value!r} in its header, not a number.") from None
        if nside not in (None, in_header):
            raise InputError(
                f"has Nside {in_header}, but {setting} is {nside}. That key is the file's own Nside."
            )
        nside = in_header
    size = (table.rows or 0) * table.cell_size
    if nside is None:
        nside = math.isqrt(size // 12)
        if not could_be_full_sky(size) or (indexed and nside & (nside - 1)):
            if indexed:
                raise InputError(f"lists {size:,} pixels but not their Nside. Set {setting}.")
            raise InputError(
                f"has {size:,} values, but a full HEALPix map has 12·Nside². Is it truncated? "
                f"If it lists pixels, set {settings(keys, 'pixel_column')} and {setting}."
            )
    check_nside(nside)
    if not indexed and size != 12 * nside**2:
        raise InputError(
            f"has {size:,} values and no pixel numbers, but Nside {nside} needs {12 * nside**2:,}."
        )
    return nside


def find_ordering(table: Table, source: MapSource, keys: Sequence[str], warnings: list[str]) -> Ordering:
    header, setting = table.header, settings(keys, "ordering")
    in_header = _keyword(header, ("ORDERING", "ORDER", "HPXORDER"), ORDERING_SPELLINGS)
    desi = _keyword(header, ("HPXNEST",), _TRUTH)
    if in_header and desi not in (None, in_header) and source.ordering is None:
        raise InputError(f'has HPXNEST at odds with its ordering. Set {setting} to "ring" or "nested".')
    in_header = in_header or desi or _keyword(header, ("NEST",), _TRUTH)
    ordering = _overrule(source.ordering, in_header, setting, warnings)
    if ordering is None:
        raise InputError(f'does not state its pixel ordering. Set {setting} to "ring" or "nested".')
    return ordering


def find_frame(table: Table, source: MapSource, keys: Sequence[str], warnings: list[str]) -> Frame | None:
    in_header = _keyword(table.header, _FRAME_KEYWORDS, FRAME_SPELLINGS)
    return _overrule(source.frame, in_header, settings(keys, "frame"), warnings)


def _keyword(
    header: Mapping[str, object], names: Sequence[str], spellings: Mapping[str, Stated]
) -> Stated | None:
    words = (str(header.get(name, "")).strip().lower() for name in names)
    return next((spellings[word] for word in words if word in spellings), None)


def _overrule(
    configured: Stated | None, in_header: Stated | None, setting: str, warnings: list[str]
) -> Stated | None:
    if configured and in_header and configured != in_header:
        warnings.append(f'{setting} = "{configured}" overrules the header, which says "{in_header}".')
    return configured or in_header
