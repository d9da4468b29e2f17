"""The cells of a text table: splitting a line, and reading a number."""

import csv
import math
import re

from hybrid_mpi.common.errors import InputError

MISSING = frozenset(["", "na", "n/a", "#n/a", "null", "none", "nan", "-", "--", "---", "...", "\\n", "?"])
_TRUTH = {"true": 1.0, "false": 0.0}
# Fortran writes 1.0D-03, and drops the letter from 1.0-100.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ed]([-+]?\d+))?", re.ASCII)
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})", re.ASCII)
SEXAGESIMAL = re.compile(
    r"""([-+−]?)(\d{1,3})(?:[:hd°] ?| )([0-5]\d)(?:[:m'′] ?| )([0-6]\d(?:\.\d*)?)[s"″]?""", re.ASCII
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")
_WORD = re.compile(r'"([^"]*)"|(#.*)|(\S+)')


def is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "!", "//", "```")) and not _SPREADSHEET_ERROR.match(line)


def is_blank(line: str) -> bool:
    """Spreadsheets write an empty row as its delimiters. A lone "" is how pandas writes a missing value."""
    return not line.strip(' \t,;"\x1a\u00a0') and line.strip() != '""'


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line; a delimiter of None is any run of white space."""
    if delimiter is None:
        if '"' not in line and "#" not in line:
            return line.split()
        return [quoted or word for quoted, comment, word in _WORD.findall(line) if not comment]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"has a line that cannot be split into cells ({error}).") from error


def to_number(cell: str, *, decimal_comma: bool = False) -> float | None:
    """The cell's value; NaN if it is marked as missing; None if it is not a number."""
    if decimal_comma:
        if "." in cell and cell not in MISSING:
            return None  # beside decimal commas, a point may separate thousands
        cell = cell.replace(",", ".")
    if "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    word = cell.lower().replace("\u2212", "-").strip("'")
    if word in MISSING:
        return math.nan
    if match := _NUMBER.fullmatch(word) or _BARE_EXPONENT.fullmatch(word):
        return float(f"{match[1]}e{match[2] or 0}")
    return _TRUTH.get(word)


def is_number(cell: str) -> bool:
    """Whether it is an angle, or a number with either decimal mark. Missing cells are not, but NaN is."""
    if cell.lower() in MISSING:
        return cell.lower() == "nan"
    if to_number(cell) is not None or to_number(cell, decimal_comma=True) is not None:
        return True
    return bool(SEXAGESIMAL.fullmatch(cell))
