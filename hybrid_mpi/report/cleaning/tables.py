"""A summary's numbers as rows of text, for the report and the terminal. The first row is the heading."""

import math
from collections.abc import Mapping
from typing import Any

from hybrid_mpi.analysis.formats import ABSENT, percent, with_error

Summary = Mapping[str, Any]
Rows = list[list[str]]

SYMBOLS = {"zeta": "ζ", "epsilon": "ε", "beta": "β"}
VERDICTS = {"none": "within chance", "removed": "removed", "remains": "REMAINS", "worse": "WORSE"}
SMALLEST_CHANCE = 1e-6


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def measured(entry: Summary, key: str) -> str:
    return with_error(_number(entry[key]), _number(entry[f"{key}_error"]))


def _chance(p_value: float | None) -> str:
    if p_value is None:
        return ABSENT
    return "< 1e-06" if p_value < SMALLEST_CHANCE else f"{p_value:.2g}"


def amplitudes(summary: Summary) -> Rows:
    rows = [["template", *SYMBOLS.values(), "ζ alone", "ζ with all"]]
    for name, found in summary["templates"].items():
        fitted = [measured(found, key) for key in SYMBOLS] if found["active"] else ["not used", "", ""]
        rows.append([name, *fitted, measured(found, "zeta_alone"), measured(found, "zeta_with_all")])
    return rows


def groups(summary: Summary) -> Rows:
    rows = [["group", *(f"rms of {x}·δM" for x in SYMBOLS.values()), "ζ·δM if independent", "p"]]
    for group in summary["groups"]:
        joint = ["not used", "", "", ""]
        if group["active"]:
            joint = [
                *(measured(group, f"{key}_rms") for key in SYMBOLS),
                f"{group['zeta_rms_if_independent']:.2g}",
            ]
        rows.append([", ".join(group["templates"]), *joint, _chance(group["p_value"])])
    return rows


def null_tests(summary: Summary) -> Rows:
    rows = [["template", "trend", "p before", "p after", "r before", "r after"]]
    for name, found in summary["templates"].items():
        tests = found["before"], found["after"]
        chances = (_chance(test["p_value"]) for test in tests)
        rows.append([name, VERDICTS[found["trend"]], *chances, *(measured(t, "correlation") for t in tests)])
    return rows


def forecast(summary: Summary) -> Rows:
    bands, expected = summary["bandpowers"], summary["forecast"]
    rows = [["ℓ", "uncorrected", "bias", "scatter", "statistical error"]]
    for band, (lower, upper) in enumerate(zip(bands["lower"], bands["upper"], strict=True)):
        cells = [ABSENT] * 4
        if expected["bias"][band] is not None:
            shares = [
                100 * expected[key][band] for key in ("uncorrected_bias", "scatter", "statistical_error")
            ]
            cells = [f"{share:.1f}" if share >= 1 else f"{share:.2f}" for share in shares]
            cells.insert(1, percent(expected["bias"][band], expected["bias_error"][band]))
        rows.append([f"{lower}–{upper}", *cells])
    return rows


def facts(summary: Summary) -> list[tuple[str, str]]:
    footprint, mean = summary["footprint"], summary["mean_count"]
    masked = footprint["masked"]
    source = f"external; the map has {mean['observed']:.4g}" if mean["external"] else "from the cleaned map"
    value = with_error(mean["value"], mean["error"]) if mean["error"] else f"{mean['value']:.4g}"
    return [
        ("Method", f"{summary['method']}, with errors from {summary['mocks']} mocks"),
        (
            "Footprint",
            f"{footprint['square_degrees']:,.0f} deg², "
            f"{footprint['pixels']:,} pixels at Nside {footprint['nside']}",
        ),
        (
            "Masked",
            f"{masked['outliers']:.2%} of the area for template outliers"
            + (f", {masked['edge']:.2%} for a depleted edge" if masked["edge"] else ""),
        ),
        ("Mean count", f"{value} a pixel ({source})"),
    ]


def as_text(summary: Summary) -> str:
    rows = [
        [*left[:4], right[1]] for left, right in zip(amplitudes(summary), null_tests(summary), strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*(f"{name}: {text}" for name, text in facts(summary)), *lines])
