"""Numbers with their errors as text, and rows as a table to read or as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

NEGLIGIBLE = 1e-7  # below this a relative error is the rounding of float32
ABSENT = "–"


def csv_text(columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row[name]) for name in columns] for row in rows)
    return text.getvalue()


def grouped(rows: Iterable[dict[str, Any]], key: str) -> dict[str, list[dict[str, Any]]]:
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def rate(share: float) -> str:
    return ABSENT if math.isnan(share) else f"{100 * share:.1f}"


def percent(value: float, error: float) -> str:
    if max(abs(value), error) < NEGLIGIBLE:
        return "0"
    return with_error(100 * value, 100 * error)


def with_error(value: float, error: float) -> str:
    """Format a value and its error to the error's second digit, but to at most three digits of the larger."""
    if not math.isfinite(value):
        return ABSENT if math.isnan(value) else f"{value}"
    if not math.isfinite(error) or error == 0:
        return f"{value:.3g}"
    magnitude = math.floor(math.log10(max(abs(value), error)))
    if not -5 < magnitude < 5:
        return f"{value:.1e} ± {error:.0e}"
    leading = math.floor(math.log10(error))
    decimals = max(0, min(1 - leading, max(2 - magnitude, -leading), 4 - magnitude))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def aligned(lines: list[list[str]]) -> list[str]:
    widths = [
        max(map(len, column)) for column in zip(*(line for line in lines if len(line) > 1), strict=True)
    ]

    def padded(line: list[str]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(line[1:-1], widths[1:-1], strict=True))
        return "  ".join(["", line[0].ljust(widths[0]), *numbers, line[-1]]).rstrip()

    return [line[0] if len(line) == 1 else padded(line) for line in lines]


def finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return None if math.isnan(value) else float(f"{value:.7g}")
    # A spreadsheet would run a name that starts like a formula, even in quotes.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value
