"""A summary as a table to read, as CSV and as JSON."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from hybrid_mpi.analysis.summary import FLAGS, Summary, of_pair

SPECTRUM_TITLES = {
    "pseudo": "the density's pseudo-spectrum",
    "bandpower": "the density's bandpowers",
    "redshift-I": "redshift fluctuations, estimator I",
    "redshift-II": "redshift fluctuations, estimator II",
    "cross": "the cross-bandpowers, where C is √(C_aa C_bb)",
}
NEGLIGIBLE = 1e-7  # below this a relative error is the rounding of float32
ABSENT = "–"


def as_json(summary: Summary) -> str:
    """JSON has no NaN or infinity, so they become null."""
    rows = [{name: finite_or_none(row[name]) for name in summary.columns} for row in summary.rows]
    return json.dumps(asdict(summary) | {"rows": rows}, indent=1, allow_nan=False) + "\n"


def as_csv(summary: Summary) -> str:
    return csv_text(summary.columns, summary.rows)


def csv_text(columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row[name]) for name in columns] for row in rows)
    return text.getvalue()


def as_table(summary: Summary) -> str:
    counts = summary.counts
    lines = [f"{summary.file}: {counts.done} of {counts.total} rows done. {summary.survey}."]
    for spectrum, rows in grouped(summary.rows, "spectrum").items():
        for statistic, title in (("bias", "Mean signed ΔC/C"), ("median", "Median |ΔC/C|")):
            lines += ["", f"{title} of {SPECTRUM_TITLES[spectrum]}, in per cent"]
            lines += aligned(table_cells(rows, statistic))
    if summary.warnings:
        lines += ["", *summary.warnings]
    return "\n".join(lines) + "\n"


def grouped(rows: Iterable[dict[str, Any]], key: str) -> dict[str, list[dict[str, Any]]]:
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def table_cells(rows: Sequence[dict[str, Any]], statistic: str) -> list[list[str]]:
    """A heading, then for each scenario a line with its name and a line for each method."""
    with_rates = statistic == "median" and rows[0]["spectrum"] in ("pseudo", "bandpower")
    lines: list[list[str]] = []
    titled = (row | {"title": of_pair(row.get("pair", ""), row["scenario"])} for row in rows)
    for title, own in grouped(titled, "title").items():
        lines.append([f"{title} ({mock_counts(own[0])})"])
        for method, bands in grouped(own, "method").items():
            values = [percent(band[statistic], band[f"{statistic}_error"]) for band in bands]
            rates = [rate(bands[0][name]) for name in ("detected", "false_alarms")] if with_rates else []
            lines.append([method, *values, *rates, flag_counts(bands[0])])
    heading = ["method", *(f"ℓ {band['ell_min']}–{band['ell_max']}" for band in bands)]
    return [[*heading, *(["detected", "false alarms"] if with_rates else []), "flags"], *lines]


def mock_counts(row: dict[str, Any]) -> str:
    missing = [f"{row[state]} {state}" for state in ("failed", "damaged", "pending") if row[state]]
    return ", ".join([f"{row['done']} mock{'' if row['done'] == 1 else 's'}", *missing])


def flag_counts(row: dict[str, Any]) -> str:
    return ", ".join(f"{row[name]} {name.replace('_', ' ')}" for name in FLAGS if row[name])


def rate(share: float) -> str:
    return ABSENT if math.isnan(share) else f"{100 * share:.1f}"


def percent(value: float, error: float) -> str:
    if max(abs(value), error) < NEGLIGIBLE:
        return "0"
    return with_error(100 * value, 100 * error)


def with_error(value: float, error: float) -> str:
    """Both to the error's second digit, but to no more than three digits of the larger."""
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
