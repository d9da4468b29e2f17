"""What a table is, whatever its format."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.files.access import decoding

Columns = dict[str, np.ndarray]
FINEST_ORDER = 29  # of HEALPix, in 64 bits


class SeveralTablesError(InputError):
    """A file holds several tables or arrays, its `parts`, and none was chosen."""

    parts: Sequence[str] = ()


class Table(ABC):
    """Named columns that are read a chunk at a time. Columns without names are called "1", "2", …"""

    def __init__(self, names: Sequence[str], *, rows: int | None) -> None:
        self.names = _distinct(names)
        self.rows = rows  # None: known only once all is read
        self.cell_size = 1  # the most values in one cell; HEALPix FITS files have 1024
        self.numbered = False  # whether a column may be chosen by its number
        self.preferred: str | None = None  # the column that `hdu` named, if it named one
        self.unlisted: list[str] = []  # further columns, which are read only when asked for by name
        self.is_wide_mask = False  # whether a cell is a string of bits
        self.omits_zeros = False  # whether the format cannot tell a pixel of 0 from an absent one
        self.header: dict[str, Any] = {}  # keywords in capitals
        self.units: dict[str, str] = {}
        self.comments: list[str] = []
        self.warnings: list[str] = []
        self._textual: dict[str, bool] = {}

    @abstractmethod
    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]: ...

    def chunks(self, names: Sequence[str], *, text: Collection[str] = ()) -> Iterator[Columns]:
        """Those columns, as real numbers with NaN where missing, except for the ones in `text`."""
        with decoding():
            for chunk in self._chunks(list(dict.fromkeys(names)), text):
                yield {
                    name: _as_text(values) if name in text else self._as_numbers(name, values)
                    for name, values in chunk.items()
                }

    def _as_numbers(self, name: str, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "c":
            raise InputError(f"column {name} holds complex numbers. Are they harmonic coefficients?")
        if values.dtype.kind not in "biuf" and not self.is_wide_mask:
            raise InputError(f"column {name} does not hold plain numbers.")
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def holds_text(self, name: str) -> bool:
        """Judged by the first chunk."""
        if name not in self._textual:
            try:
                next(self.chunks([name]), None)
                self._textual[name] = False
            except InputError:
                next(self.chunks([name], text=[name]), None)  # any other fault is raised again
                self._textual[name] = True
        return self._textual[name]

    def read(self, names: Sequence[str], *, max_values: int) -> Columns:
        """Those columns whole and flat."""
        too_long = InputError(f"has more than the limit of {max_values:,} values in a column.")
        if self.rows is not None and self.rows * self.cell_size > max_values:
            raise too_long
        parts, size = [], 0
        for chunk in self.chunks(names):
            parts.append(chunk)
            size += chunk[names[0]].size
            if size > max_values:
                raise too_long
        if size == 0:
            raise InputError("has no rows.")
        return {name: np.concatenate([part[name].ravel() for part in parts]) for name in names}

    def sideways(self) -> "Table | None":
        """The rows as columns, if there are few and nothing says which way the table runs."""
        return None

    def matching(self, pattern: re.Pattern[str]) -> list[str]:
        """The columns with a customary name."""
        return [name for name in self.names if pattern.fullmatch(plain_name(name))]

    def has(self, wanted: str) -> bool:
        """Whether `wanted` is a column's name, in any letter case, or its number."""
        word = wanted.strip().casefold()
        if word.isdecimal() and self.numbered and len(word) < 10 and 1 <= int(word) <= len(self.names):
            return True
        return any(name.casefold() == word for name in (*self.names, *self.unlisted))

    def find(self, wanted: str | int, setting: str) -> str:
        """The column that the user's `setting` asks for."""
        word, names = str(wanted).strip(), [*self.names, *self.unlisted]
        if word in names:
            return word
        matches = [name for name in names if name.casefold() == word.casefold()]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{setting} = {word!r} could be any of {listing(matches)}. Match the letter case."
            )
        if not word.removeprefix("-").isdecimal():
            hint = suggest(word, names)
            hint = f"{hint} " if hint.startswith("Did") else ""
            raise InputError(f"has no column {word!r} ({setting}). {hint}Its columns: {listing(names)}.")
        if not self.numbered:
            # healpy counts from 0 and FITS from 1: a number would be misread half the time.
            raise InputError(f"has named columns, so set {setting} to a name: {listing(self.names)}.")
        if len(word) > 9 or not 1 <= int(word) <= len(self.names):
            raise InputError(f"has no column {word} ({setting}): columns count from 1 to {len(self.names)}.")
        return self.names[int(word) - 1]


class SkyRegions(Table):
    """Parts of the sky that have no one Nside. The rows are NESTED pixels, with their coverage or values."""

    def __init__(self, names: Sequence[str], kind: str, header: Mapping[str, Any]) -> None:
        super().__init__(names, rows=None)
        self.kind = kind  # what messages call it, such as "a MOC"
        self.has_values = False  # if not, it is only a footprint
        self.header = {"COORDSYS": "C", **header, "ORDERING": "NESTED", "INDXSCHM": "EXPLICIT"}

    @abstractmethod
    def flatten(self, nside: int) -> None:
        """Give the rows in pixels that are fine enough for an analysis at `nside`."""

    @abstractmethod
    def contains(self, finest_pixels: np.ndarray) -> np.ndarray:
        """Whether each NESTED pixel of `FINEST_ORDER` lies inside."""


def plain_name(name: str) -> str:
    """Strip a name of letter case, punctuation, and the number that tells repeated names apart."""
    return re.sub(r"[\W_]", "", re.sub(r"#\d+$", "", name).lower())


def listing(names: Sequence[str], most: int = 40) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def choose_part(parts: Sequence[str], setting: str) -> str:
    """The only table in a file that could hold several."""
    if not parts:
        raise InputError("holds no table and no one-dimensional array.")
    if len(parts) > 1:
        error = SeveralTablesError(f"holds several tables. Set {setting} to one of: {listing(parts)}.")
        error.parts = parts
        raise error
    return parts[0]


def choose_numbered(names: Mapping[int, str], part: str | int | None, setting: str) -> int:
    """The number of the table that `part` numbers or names. Without `part`, there must be only one."""
    labels = {f"{number} ({name})" if name else str(number): number for number, name in names.items()}
    if part is None:
        return labels[choose_part(list(labels), setting)]
    chosen = [number for number, name in names.items() if str(part).upper() in (str(number), name.upper())]
    if len(chosen) != 1:
        raise InputError(f"has no single table {part!r}. Set {setting} to one of: {listing(list(labels))}.")
    return chosen[0]


def with_gaps(values: Any, gaps: Any) -> Any:
    """`values` with NaN in the `gaps`. Identifiers and flags keep their 64 bits where a long double can."""
    if not np.any(gaps):
        return values
    values = np.asarray(values)
    if values.dtype.kind != "f":
        large = values.dtype.itemsize == 8 and np.any((np.abs(values * 1.0) >= 2**53) & ~gaps)
        values = values.astype(np.longdouble if large else float)
    return np.where(gaps, np.nan, values)


def whole_numbers(values: np.ndarray) -> np.ndarray:
    """Convert to integers, with 0 for NaN. An error names the bad value, to end the caller's sentence."""
    if values.dtype.kind != "f":
        return values
    values = np.where(np.isnan(values), 0, values)
    if (broken := (values != np.floor(values)) | np.isinf(values)).any():
        raise InputError(f"{values[broken].flat[0]:g}, which is not a whole number.")
    largest = np.abs(values).max(initial=0)
    if largest >= 2.0 ** min(64, np.finfo(values.dtype).nmant + 1):
        raise InputError(f"{largest:g}, whose last digits {values.dtype} has lost. Save it as an integer.")
    return values.astype(np.uint64 if largest >= 2**63 and values.min() >= 0 else np.int64)


def _distinct(names: Sequence[str]) -> list[str]:
    """Blank names become numbers. Repeated ones all gain their number, so none is picked by accident."""
    stripped = [name.strip() for name in names]
    seen = Counter(stripped)
    return [
        str(number) if not name else name if seen[name] == 1 else f"{name}#{number}"
        for number, name in enumerate(stripped, start=1)
    ]


def _as_text(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    elif values.dtype.kind == "O":
        cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in values]
        values = np.array(["" if cell is None else str(cell) for cell in cells], dtype=str)
    return np.char.strip(values.astype(str))
