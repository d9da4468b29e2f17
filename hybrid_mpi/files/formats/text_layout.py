"""Work out a text table's delimiter, decimal mark, column names and units from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.text_cells import MISSING, is_comment, is_number, split

Line = tuple[int, str]  # its number from 1, and its text
_ANGLE_UNIT = re.compile(r"[\[(]?(deg(rees?)?|rad(ians?)?|[hd]+:m+:s+)[\])]?", re.I)
_OTHER_UNIT = re.compile(
    r"[\[(].*[\])]|mag|arcsec|km/s|double|float|real|int|long|char|null|[-=+]*|\W|(?-i:\d*[NS])", re.I
)
_NAME_WITH_UNIT = re.compile(r"(.+?)\s*[\[(](deg(?:rees?)?|rad(?:ians?)?|h(?:ours?)?|mag|km/s)[\])]", re.I)
_SEXTRACTOR_COLUMN = re.compile(r"#\s*(\d{1,4})\s+([A-Za-z]\w*)")
_DELIMITERS = ("\t", ";", "|", ",")
_ARRAY = re.compile(r"\[[^\[\]]*\]")  # in one cell, as ECSV writes it
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def find_header(
    above: Sequence[Line], delimiter: str | None, used: int, width: int
) -> tuple[list[str], list[str], list[Line]]:
    """Names, units, and the lines that held them. Columns past `used` are empty in the rows seen."""
    listed = {int(match[1]): match[2] for _, text in above if (match := _SEXTRACTOR_COLUMN.match(text))}
    if len(listed) > 1 and 1 in listed and max(listed) <= width:
        return [listed.get(at + 1, "") for at in range(width)], [""] * width, []
    units, unit_lines = [""] * width, []
    plain = [line for line in above if not is_comment(line[1].lstrip())]
    for line in [*reversed(plain), *(line for line in reversed(above) if line not in plain)]:
        cells = _header_cells(line[1], delimiter, used, width)
        if cells is None or (line not in plain and any(map(is_number, cells))):
            continue
        angles = [bool(_ANGLE_UNIT.fullmatch(cell)) for cell in cells]
        if sum(angles) > 1 or all(
            _ANGLE_UNIT.fullmatch(cell) or _OTHER_UNIT.fullmatch(cell) for cell in cells
        ):
            units = [cell.strip("[]()") for cell in cells] if any(angles) else units
            unit_lines.append(line)
        elif 2 * sum(map(bool, cells)) >= used + (cells[0] != ""):
            names = [re.sub(r"^\d+:", "", cell) for cell in cells]  # CLASS numbers its columns
            for at, name in enumerate(names):
                if is_number(name):
                    names[at] = ""
                elif match := _NAME_WITH_UNIT.fullmatch(name):
                    names[at], units[at] = match.groups()
            if not cells[0] and any(names):
                names[0] = "index"  # pandas and R leave it blank
            return names, units, [line, *unit_lines]
    return [""] * used, units[:used], []


def _header_cells(text: str, delimiter: str | None, used: int, width: int) -> list[str] | None:
    commented = is_comment(text.lstrip())
    text = text.lstrip().lstrip("#%!/").lstrip(" ") if commented else text
    if delimiter is None and text.startswith("|"):  # an IPAC table
        text, delimiter = text.strip().removeprefix("|").removesuffix("|"), "|"
    # np.savetxt's header is free text, so its delimiter need not be the table's.
    for separator in (delimiter, ",", None) if commented else (delimiter, None):
        for candidate in (text, re.sub(r"\s+(?=[\[(])", "", text)):
            cells = split(candidate, separator)
            while len(cells) > width and not cells[-1]:
                cells.pop()
            if used <= len(cells) <= width and (
                separator == delimiter or not delimiter or delimiter not in text
            ):
                return [cell.rstrip(",") for cell in cells] + [""] * (width - len(cells))
    return None


@dataclass(frozen=True)
class TextLayout:
    delimiter: str | None
    decimal_comma: bool
    names: list[str]  # blank where there are none
    units: list[str]
    first_line: int  # the number of the first line of data
    header_line: str | None  # it comes again in files that were joined with `cat`
    preamble: list[str]  # the comments and titles above the data
    titles: list[Line]  # lines skipped that were not marked as comments


def find_layout(lines: Sequence[Line]) -> TextLayout:
    """Work out the layout of a text table. `lines` are the first lines that are not blank."""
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
    return TextLayout(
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
