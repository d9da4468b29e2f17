"""Work out a text table's delimiter, decimal mark and column names from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.text_cells import MISSING, is_comment, is_number, split
from hybrid_mpi.files.formats.text_header import Line, find_header

_DELIMITERS = ("\t", ";", "|", ",")
_ARRAY = re.compile(r"\[[^\[\]]*\]")  # in one cell, as ECSV writes it
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    decimal_comma: bool
    names: list[str]  # blank where there are none
    units: list[str]
    first_line: int  # the number of the first line of data
    header_line: str | None  # it comes again in files that were joined with `cat`
    preamble: list[str]  # the comments and titles above the data
    titles: list[Line]  # lines skipped that were not marked as comments


def find_layout(lines: Sequence[Line]) -> Layout:
    """`lines` are the first lines that are not blank."""
    content = [line for line in lines if not is_comment(line[1].lstrip())]
    if not content:
        raise InputError("has no rows of data.")
    body = [text for _, text in content[len(content) // 2 :]]
    delimiter = _delimiter(body)
    rows = [split(text, delimiter) for text in body]
    width = _usual_width(rows)
    rows = [row for row in rows if len(row) == width]
    numeric = [at for at in range(width) if _mostly_numbers([row[at] for row in rows])]
    if not numeric and not _is_lone_gap(rows[0]):
        cause = "has a header and no rows" if len(content) == 1 else "has no column of numbers"
        raise InputError(f"{cause}. Line {content[-1][0]} reads {content[-1][1][:60]!r}.")

    first = _first_data_row(content, delimiter, width, numeric)
    first_line = content[first][0]
    above = [line for line in lines if line[0] < first_line]
    used = max(at for row in rows for at in range(width) if row[at] or at == 0) + 1
    names, units, header_lines = find_header(above, delimiter, used, width)
    return Layout(
        delimiter=delimiter,
        decimal_comma=_has_decimal_commas(content[first:], delimiter, numeric),
        names=names,
        units=units,
        first_line=first_line,
        header_line=header_lines[0][1].strip() if header_lines else None,
        preamble=[text.strip() for _, text in above],
        titles=[
            line for line in content[:first] if line not in header_lines and any(map(str.isalnum, line[1]))
        ],
    )


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if cell.lower() not in MISSING or is_number(cell)]


def _is_lone_gap(cells: Sequence[str]) -> bool:
    """A missing value in a table of one column. To skip it would shift every value after it."""
    return len(cells) == 1 and cells[0].lower() in MISSING and "-" not in cells[0]


def _mostly_numbers(cells: Sequence[str]) -> bool:
    filled = _filled(cells)
    return bool(filled) and 2 * sum(map(is_number, filled)) >= len(filled)


def _delimiter(body: Sequence[str]) -> str | None:
    body = [_ARRAY.sub("array", text) for text in body]
    words = [split(text, None) for text in body]
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in text for text in body) <= len(body):
            continue
        rows = [split(text, delimiter) for text in body]
        cells = [cell for row in rows for cell in row]
        if not any(map(is_number, cells)) or _usual_width(rows) == 1:
            continue
        # "2 0,0017" has a decimal comma, and tabs may be mixed with spaces or doubled for alignment.
        if any(" " in cell and not is_number(cell) for cell in cells) and all(
            is_number(word) for row in words for word in row
        ):
            return None
        # So has a lone "0,0017": no whole number starts with a zero.
        lone = delimiter == "," and all(is_number(text.strip()) for text in body)
        if lone and any(re.search(r"^-0,|,0\d", text) for text in body):
            return None
        if delimiter == "\t" and len(set(map(len, words))) == 1 and all("" in row for row in rows):
            doubled = all(len(row) - row.count("") == len(words[0]) for row in rows)
            if doubled and (len(set(map(len, rows))) > 1 or all(not row[0] for row in rows)):
                return None
        return delimiter
    return None


def _first_data_row(content: Sequence[Line], delimiter: str | None, width: int, numeric: list[int]) -> int:
    """A damaged row counts as data, so that it is reported and not skipped as a title."""
    start = None
    for index, (_, text) in enumerate(content):
        cells = split(text, delimiter)
        filled = _filled(cells)
        tested = _filled([cells[at] for at in numeric]) if len(cells) == width else filled
        if index == 0 and width > 1 and _are_default_labels(cells, content, delimiter):
            continue
        if (tested and all(map(is_number, tested))) or (width == 1 and _is_lone_gap(cells)):
            return index if start is None else start
        resembling = sum(bool(re.match(r"[-+.]*\d", cell)) for cell in tested)
        if 2 * resembling > len(tested) or (
            len(cells) == width and 2 * sum(map(is_number, tested)) >= len(tested) > 0
        ):
            start = index if start is None else start
        elif len(filled) >= width - 1:
            start = None  # a header: whatever stood above it was a title
    if start is None:
        raise InputError("has no row of numbers near its start.")
    return start


def _are_default_labels(cells: list[str], content: Sequence[Line], delimiter: str | None) -> bool:
    """pandas labels the columns of a bare array 0, 1, 2…"""
    labels = cells[1:] if cells[0] == "" else cells
    if delimiter is None or labels != [str(number) for number in range(len(labels))] or len(content) < 2:
        return False
    return cells[0] == "" or "." in split(content[1][1], delimiter)[0]


def _has_decimal_commas(data: Sequence[Line], delimiter: str | None, numeric: Sequence[int]) -> bool:
    with_comma = [
        (number, cells[at])
        for number, text in data
        for cells in [split(text, delimiter)]
        for at in numeric
        if at < len(cells) and "," in cells[at] and is_number(cells[at])
    ]
    if with_comma and all(_COULD_BE_THOUSANDS.fullmatch(cell) for _, cell in with_comma):
        number, cell = with_comma[0]
        raise InputError(
            f"line {number}: the comma in {cell!r} could mark decimals or thousands. "
            "Save the table with decimal points and without thousands separators."
        )
    return bool(with_comma)
