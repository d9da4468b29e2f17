"""Multi-order coverage maps (MOCs) in FITS, ASCII or JSON, and multi-order maps of values."""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import FINEST_ORDER, Columns, SkyRegions, Table, whole_numbers
from hybrid_mpi.files.limits import CHUNK_VALUES, MAX_MOC_CELLS

_FLAT_NSIDE = 1024  # finer cells become fractions of such a pixel
_RANGE_ORDERS = {2: 5, 4: 13, 8: FINEST_ORDER}  # by the bytes in a number
_COMMENT = re.compile(r"(#|//|```).*")
_ITEM = re.compile(r"(?:s?(\d{1,2})/)?(?:(\d{1,19})(?:-(\d{1,19}))?|(\d{1,15})\.0)?")


class MultiOrderTable(SkyRegions):
    """Cells, as ranges of the finest NESTED pixels. Its rows are the pixels of one Nside."""

    def __init__(self, starts: np.ndarray, ends: np.ndarray, values: Columns, header: dict[str, Any]) -> None:
        super().__init__(
            ["PIXEL", *(values or ["COVERAGE"])], "a multi-order map" if values else "a MOC", header
        )
        if not len(starts):
            raise InputError("is an empty MOC: it covers no sky.")
        if np.any((starts < 0) | (ends <= starts) | (ends > 12 * 4**FINEST_ORDER)):
            raise InputError("is a damaged MOC: one of its ranges runs backwards or off the sphere.")
        order = np.argsort(starts, kind="stable")
        starts, ends = starts[order], np.maximum.accumulate(ends[order])
        self._values = {name: column[order] for name, column in values.items()}
        self.has_values = bool(values)
        if not values:  # old MOCs may overlap themselves
            apart = starts[1:] > ends[:-1]
            starts, ends = starts[np.r_[True, apart]], ends[np.r_[apart, True]]
        elif np.any(starts[1:] < ends[:-1]):
            raise InputError("is a multi-order map whose cells overlap. Keep one value for each place.")
        self._starts, self._ends = starts, ends
        edges = int(np.bitwise_or.reduce(starts | ends)) | 4**FINEST_ORDER
        self.finest_nside = 2 ** (FINEST_ORDER - ((edges & -edges).bit_length() - 1) // 2)
        self.flatten(1)

    def flatten(self, nside: int) -> None:
        enough = self.finest_nside if self.has_values else max(nside, _FLAT_NSIDE)
        self.header["NSIDE"] = min(self.finest_nside, enough)

    def contains(self, finest_pixels: np.ndarray) -> np.ndarray:
        at = np.searchsorted(self._starts, finest_pixels, side="right") - 1
        return (at >= 0) & (finest_pixels < self._ends[at])

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        nside = self.header["NSIDE"]
        bits = 2 * (FINEST_ORDER + 1 - nside.bit_length())
        for first in range(0, 12 * nside**2, CHUNK_VALUES):
            low, high = first << bits, min(first + CHUNK_VALUES, 12 * nside**2) << bits
            cells = np.arange(np.searchsorted(self._ends, low, "right"), np.searchsorted(self._starts, high))
            if not len(cells):
                continue
            starts, ends = self._starts[cells].clip(min=low), self._ends[cells].clip(max=high)
            counts = ((ends - 1) >> bits) - (starts >> bits) + 1
            owner = np.repeat(np.arange(len(cells)), counts)
            pixels = np.arange(len(owner)) + ((starts >> bits) - (np.cumsum(counts) - counts))[owner]
            lengths = np.minimum(ends[owner], (pixels + 1) << bits) - np.maximum(
                starts[owner], pixels << bits
            )
            new = np.flatnonzero(np.diff(pixels, prepend=-1))
            columns = {"PIXEL": pixels[new], "COVERAGE": np.add.reduceat(lengths, new) / 2.0**bits}
            columns |= {name: column[cells][owner] for name, column in self._values.items() if name in names}
            yield {name: columns[name] for name in names}


def is_multi_order(table: Table) -> bool:
    stated = str(table.header.get("ORDERING", "")).strip().upper() in ("NUNIQ", "RANGE")
    return stated or "MOCDIM" in table.header or "UNIQ" in map(str.upper, table.names)


def multi_order(table: Table) -> MultiOrderTable:
    """Read a multi-order map from a table of NUNIQ numbers, with or without values, or of ranges."""
    header = table.header
    if str(header.get("MOCDIM", "SPACE")).strip().upper() != "SPACE" or "TIMESYS" in header:
        _refuse_other_axes()
    if "RANGE" in str(header.get("ORDERING", "")).upper():
        edges = table.read(table.names[:1], max_values=2 * MAX_MOC_CELLS)[table.names[0]]
        if len(edges) % 2 or edges.dtype.kind not in "iu" or edges.dtype.itemsize not in _RANGE_ORDERS:
            raise InputError("is a damaged MOC: its ranges are not pairs of whole numbers.")
        edges = edges.astype(np.int64) << 2 * (FINEST_ORDER - _RANGE_ORDERS[edges.dtype.itemsize])
        return MultiOrderTable(edges[::2], edges[1::2], {}, header)
    name = next((name for name in table.names if name.upper() == "UNIQ"), table.names[0])
    others = [other for other in table.names if other != name and not table.holds_text(other)]
    values = table.read([name, *others], max_values=MAX_MOC_CELLS)
    try:
        uniq = whole_numbers(values.pop(name)).astype(np.int64)
    except InputError as error:
        raise InputError(f"is a damaged MOC: column {name} holds {error}") from None
    if uniq.min() < 4 or uniq.max() >= 4 ** (FINEST_ORDER + 2):
        raise InputError(f"is a damaged MOC: column {name} holds a number that stands for no cell.")
    orders = np.searchsorted(4 ** np.arange(1, FINEST_ORDER + 2), uniq, side="right") - 1
    pixels, bits = uniq - 4 ** (orders + 1), 2 * (FINEST_ORDER - orders)
    return MultiOrderTable(pixels << bits, (pixels + 1) << bits, values, header)


def starts_like_moc(head: str) -> bool:
    """Tell whether text starts like a MOC or any JSON. A title such as "1/3 of the sample" does not."""
    head = _COMMENT.sub("", head).lstrip()
    as_ascii = r"[stf]?\s*\d{1,2}/(?![\d-]*/)[\d \t,;/stf-]*(\n|$)"
    return bool(re.match(rf"\{{\s*\"|\[\s*\{{|{as_ascii}", head))


def moc_from_text(text: str) -> MultiOrderTable:
    text = _COMMENT.sub("", text).strip()
    if text.startswith(("{", "[")):
        text = _from_json(text)
    if re.search(r"(?<![a-z])[tf]\s*\d+/", text):
        _refuse_other_axes()
    ranges, order = [], 0
    for word in re.split(r"[\s,;]+", text.removeprefix("s").strip()):
        if not (match := _ITEM.fullmatch(word)):
            raise InputError(f"is a damaged MOC: {word[:40]!r} is none of 3/17, 17 and 17-20.")
        order = int(match[1] or order)
        if number := match[2] or match[4]:
            first, last = int(number), int(match[3] or number)
            if order > FINEST_ORDER or not first <= last < 12 * 4**order:
                raise InputError(f"is a damaged MOC: order {order} has no cell {word.rpartition('/')[2]}.")
            ranges.append((first << 2 * (FINEST_ORDER - order), last + 1 << 2 * (FINEST_ORDER - order)))
    starts, ends = np.array(ranges, np.int64).reshape(-1, 2).T
    return MultiOrderTable(starts, ends, {}, {})


def _from_json(text: str) -> str:
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"is damaged JSON ({error}). Of JSON files, only a MOC is read.") from None
    first = content[0] if isinstance(content, list) else content
    if {"t", "f"} & set(first):
        _refuse_other_axes()
    orders = first.get("s", first)
    if not (
        isinstance(orders, dict) and all(k.isdecimal() and isinstance(v, list) for k, v in orders.items())
    ):
        raise InputError("is JSON, but not a MOC. Save a table as FITS or CSV.")
    return " ".join(f"{order}/ {' '.join(map(str, cells))}" for order, cells in orders.items())


def _refuse_other_axes() -> NoReturn:
    raise InputError(
        "is a MOC in time or frequency. Save the part of the sky that you want as a spatial MOC."
    )
