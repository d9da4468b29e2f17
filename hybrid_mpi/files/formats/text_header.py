"""Find the names and units of a text table's columns in the lines above its data."""

import re
from collections.abc import Sequence

from hybrid_mpi.files.formats.text_cells import is_comment, is_number, split

Line = tuple[int, str]  # its number from 1, and its text
_ANGLE_UNIT = re.compile(r"[\[(]?(deg(rees?)?|rad(ians?)?|[hd]+:m+:s+)[\])]?", re.I)
_OTHER_UNIT = re.compile(
    r"[\[(].*[\])]|mag|arcsec|km/s|double|float|real|int|long|char|null|[-=+]*|\W|(?-i:\d*[NS])", re.I
)
_NAME_WITH_UNIT = re.compile(r"(.+?)\s*[\[(](deg(?:rees?)?|rad(?:ians?)?|h(?:ours?)?|mag|km/s)[\])]", re.I)
_SEXTRACTOR_COLUMN = re.compile(r"#\s*(\d{1,4})\s+([A-Za-z]\w*)")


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
