"""Text tables: CSV and columns parted by white space."""

import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.access import decoding, open_bytes, text_blocks
from hybrid_mpi.files.formats.arrays import ColumnTable
from hybrid_mpi.files.formats.base import Columns, Table
from hybrid_mpi.files.formats.text_cells import is_blank, is_comment, split, to_number
from hybrid_mpi.files.formats.text_layout import Line, find_layout
from hybrid_mpi.files.limits import CHUNK_VALUES, MAX_LINE_CHARACTERS

_SAMPLE_ROWS = 200
_MAX_PREAMBLE_LINES = 10_000
_KEYWORD = re.compile(r"\b(nside|ordering|coordsys|hpxnside|hpxnest)\s*[=:]\s*['\"]?(\w+)", re.I)
_ECSV_UNIT = re.compile(r"\{name: '?([^,']+)'?, unit: (\w+)")


class TextTable(Table):
    def __init__(self, path: Path) -> None:
        self._path = path
        sample = self._sample()
        self._layout = layout = find_layout(sample)
        self._first_rows = sum(number >= layout.first_line for number, _ in sample)
        super().__init__(layout.names, rows=None)
        self.numbered = True
        self.units = dict(zip(self.names, layout.units, strict=True))
        self.units |= dict(_ECSV_UNIT.findall("\n".join(layout.preamble)))
        self.comments = layout.preamble
        self.header = {
            key.upper(): value for line in layout.preamble for key, value in _KEYWORD.findall(line)
        }
        if layout.titles:
            number, title = layout.titles[0]
            self.warnings.append(
                f"skipped {len(layout.titles)} title line(s) above the table, from line {number}: "
                f"{title[:60]!r}."
            )

    def read(self, names: Sequence[str], *, max_values: int) -> Columns:
        # Counting the lines takes a small part of the time and none of the memory of parsing them.
        with decoding(), open_bytes(self._path) as stream:
            lines = -self._layout.first_line
            while block := stream.read(CHUNK_VALUES):
                if (lines := lines + block.count(b"\n")) > max_values:
                    raise InputError(f"has more than the limit of {max_values:,} lines.")
        return super().read(names, max_values=max_values)

    def sideways(self) -> Table | None:
        """np.savetxt writes a list of arrays as one line each."""
        if any(self._layout.names) or self._first_rows >= min(len(self.names), _SAMPLE_ROWS):
            return None
        columns = self.read(self.names, max_values=_SAMPLE_ROWS)
        table = ColumnTable({str(at): row for at, row in enumerate(np.array(list(columns.values())).T, 1)})
        table.numbered, table.header, table.comments = True, self.header, self.comments
        table.warnings = self.warnings
        return table

    def _batches(self) -> Iterator[tuple[int, list[str]]]:
        """Runs of whole lines, each with the number of its first."""
        number, unfinished = 1, ""
        for block, following in pairwise(chain(text_blocks(self._path), [""])):
            if "\0" in block:
                raise InputError(
                    "is not text, FITS, NumPy, Parquet or HDF5, or is damaged: it holds null bytes."
                )
            lines = (unfinished + block).replace("\ufeff", "").split("\n")
            if max(map(len, lines)) >= MAX_LINE_CHARACTERS:
                raise InputError(
                    f"has a line past the limit of {MAX_LINE_CHARACTERS:,} characters. Save one row a line."
                )
            if following or not lines[-1]:
                unfinished = lines.pop()
            yield number, lines
            number += len(lines)

    def _sample(self) -> list[Line]:
        sample: list[Line] = []
        rows = 0
        for first, lines in self._batches():
            for number, line in enumerate(lines, first):
                if not is_blank(line) and not line.startswith("sep="):
                    sample.append((number, line))
                    rows += not is_comment(line.lstrip())
                if rows == _SAMPLE_ROWS or number >= _MAX_PREAMBLE_LINES:
                    return sample
            if first > 1 and rows > 2:
                break  # very long lines
        return sample

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        everywhere = {name: at for at, name in enumerate(self.names)}
        positions = {name: everywhere[name] for name in names}
        for first, lines in self._batches():
            skipped = max(0, self._layout.first_line - first)
            if lines := lines[skipped:]:
                chunk = self._parse_plain(lines, positions, text)
                yield chunk or self._parse_any(first + skipped, lines, positions, text)

    def _parse_plain(
        self, lines: list[str], positions: dict[str, int], text: Collection[str]
    ) -> Columns | None:
        """NumPy's fast parser, or None if the lines hold anything that needs a closer look."""
        joined = "".join(lines)
        if self._layout.decimal_comma or any(mark in joined for mark in ("#", "%", "!", "//", "`")):
            return None
        if all(name in text for name in positions):
            return None  # nothing would stop at a repeated header
        types = ["U1"] * len(self.names)  # every column is parsed, so that a ragged row is noticed
        for name, at in positions.items():
            types[at] = "O" if name in text else "f8"
        dtype = np.dtype([(f"c{at}", kind) for at, kind in enumerate(types)])
        load = partial(
            np.loadtxt, lines, delimiter=self._layout.delimiter, comments=None, quotechar='"', ndmin=1
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                rows: Any = load(dtype=dtype)
        except ValueError:
            return None
        if '"' in joined and len(rows) != sum(map(bool, lines)):
            return None  # a stray quote would swallow the rows after it
        columns = {name: rows[f"c{at}"].copy() for name, at in positions.items()}
        return columns | {
            name: _with_all_digits(columns[name], partial(load, dtype=object, usecols=at))
            for name, at in positions.items()
            if name not in text
        }

    def _parse_any(
        self, first: int, lines: list[str], positions: dict[str, int], text: Collection[str]
    ) -> Columns:
        layout, width = self._layout, len(self.names)
        columns: dict[str, list[str | float]] = {name: [] for name in positions}
        rows = []
        for number, line in enumerate(lines, first):
            stripped = line.strip()
            if is_blank(stripped) or is_comment(stripped) or stripped == layout.header_line:
                continue
            cells = split(line, layout.delimiter)
            if len(cells) < width or any(cells[width:]):
                hint = " Does a quoted cell span lines? Save one row a line." if line.count('"') % 2 else ""
                raise InputError(
                    f"line {number} has {len(cells)} cells, but the table has {width}: {line[:60]!r}.{hint}"
                )
            rows.append(cells)
            for name, at in positions.items():
                value = (
                    cells[at] if name in text else to_number(cells[at], decimal_comma=layout.decimal_comma)
                )
                if value is None:
                    mark = " with a decimal comma, as the others have" if layout.decimal_comma else ""
                    raise InputError(
                        f"line {number}, column {name}: {cells[at][:40]!r} is not a number{mark}."
                    )
                columns[name].append(value)
        return {
            name: np.array(columns[name], object)
            if name in text
            else _with_all_digits(np.array(columns[name], float), partial(map, itemgetter(at), rows))
            for name, at in positions.items()
        }


def _with_all_digits(values: np.ndarray, cells: Callable[[], Iterable[str]]) -> np.ndarray:
    """Identifiers and flags of 64 bits, which a double would round."""
    rounded = (np.abs(values) >= 2**53) & (np.abs(values) <= 2**64)
    if not rounded.any():
        return values
    exact = values.astype(np.longdouble)
    for at, cell in enumerate(cells()):
        if rounded[at] and cell.strip().lstrip("+-").isdecimal():
            exact[at] = int(cell)
    return exact
