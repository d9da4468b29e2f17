"""A summary's numbers as rows of text, for the report and the terminal. The first row is the heading."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from hybrid_mpi.analysis.formats import ABSENT, percent, with_error
from hybrid_mpi.analysis.observed.verdict import TITLES, zones_of
from hybrid_mpi.experiment.measurements import ESTIMATORS

Summary = Mapping[str, Any]
Rows = list[list[str]]

SYMBOLS = {"zeta": "ζ", "epsilon": "ε", "beta": "β"}
VERDICTS = {"none": "within chance", "removed": "removed", "remains": "REMAINS", "worse": "WORSE"}
SMALLEST_CHANCE = 1e-6
LINE_WIDTH = 100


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
    rows = [["template", "trend", "rms before", "rms after", "p before", "p after", "r before", "r after"]]
    for name, found in summary["templates"].items():
        tests = found["before"], found["after"]
        chances = (_chance(test["p_value"]) for test in tests)
        sizes, correlations = (f"{t['rms']:.1%}" for t in tests), (measured(t, "correlation") for t in tests)
        rows.append([name, VERDICTS[found["trend"]], *sizes, *chances, *correlations])
    return rows


def further_tests(summary: Summary) -> Rows:
    named = [(TITLES[key], found) for key, found in summary["null_tests"].items()]
    named += [
        (f"{kind} of {zone}", x[kind]) for zone, x in zones_of(summary) for kind in ("density", "slopes")
    ]
    rows = [["test", "result", "found after", "p before", "p after"]]
    for name, found in named:
        chances = (_chance(found[stage]["p_value"]) for stage in ("before", "after"))
        rows.append([name, VERDICTS[found["trend"]], _finding(found["after"]), *chances])
    return rows


def _finding(test: Summary) -> str:
    if "term" in test:
        return f"{test['term']}: {test['significance']:+.1f}σ"
    if "contrast" in test:
        return f"{percent(test['contrast'], test['contrast_error'])}%"
    return f"{test['rms']:.1%} rms; by chance {test['rms_by_chance']:.1%}"


def verdict(summary: Summary) -> str:
    found = summary["verdict"]
    result = (
        "The null tests find nothing left."
        if found["passed"]
        else f"FAILED: {', '.join(found['remaining'])}."
    )
    return f"{result} Not tested: {'; '.join(found['not_tested'])}."


def interactions(summary: Summary) -> Rows:
    pairs = ([" × ".join(found["templates"]), f"{found['rms']:.1%}"] for found in summary["interactions"])
    return [["interaction", "rms effect"], *pairs]


def comparison(summary: Summary) -> Rows:
    rows = [["method", "tests failed", "beyond its mocks", "largest trend", "largest difference", "p"]]
    for name, found in summary["comparison"].items():
        if "failure" in found:
            rows.append([name, "cannot be compared", *[ABSENT] * 4])
            continue
        template = max(found["templates"], key=lambda key: found["templates"][key]["rms"])
        cells = [ABSENT] * 3
        if name != summary["method"]:
            change = found["difference"]
            cells = [
                "DIFFERS" if change["differs"] else "no",
                _largest(summary, change),
                _chance(change["p_value"]),
            ]
        trend = f"{found['templates'][template]['rms']:.1%} ({template})"
        rows.append([name, _few(found["remaining"]) or "none", cells[0], trend, *cells[1:]])
    return rows


def leave_out(summary: Summary) -> Rows:
    rows = ([_few(found["templates"]), _largest(summary, found)] for found in summary["leave_out"])
    return [["left out", "largest change"], *rows]


def _few(names: Sequence[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _largest(summary: Summary, found: Summary) -> str:
    if None in (changes := found["in_errors"]):
        return "diverges"
    band = max(range(len(changes)), key=lambda index: abs(changes[index]))
    lower, upper = (summary["bandpowers"][key][band] for key in ("lower", "upper"))
    return f"{changes[band]:+.2f}σ at ℓ {lower}–{upper}"


def redshift_tests(summary: Summary) -> Rows:
    rows = [["template", "trend", "slope removed", "p before", "p after"]]
    for estimator in ESTIMATORS:
        rows.append([f"estimator {estimator}"])
        for name, found in summary["redshift_fluctuations"][estimator]["templates"].items():
            chances = (_chance(found[stage]["p_value"]) for stage in ("before", "after"))
            slope = measured(found, "slope") if found["active"] else ABSENT
            rows.append([name, VERDICTS[found["trend"]], slope, *chances])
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
    lost = {kind: summary["forecast"][f"{kind}_mocks"] for kind in ("wild", "diverged")}
    left_out = "".join(f"; {count} {kind} left out" for kind, count in lost.items() if count)
    return [
        ("Method", f"{summary['method']}, with errors from {summary['mocks']} mocks{left_out}"),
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
        [*left[:4], *right[1:4], right[5]]
        for left, right in zip(amplitudes(summary), null_tests(summary), strict=True)
    ]
    tables = [rows, [[*row[:3], row[4]] for row in further_tests(summary)]]
    tables += [comparison(summary), leave_out(summary)] if "comparison" in summary else []
    blocks = ["\n".join(f"{name}: {text}" for name, text in facts(summary))]
    blocks += [_aligned(table) for table in tables if len(table) > 1]
    return "\n\n".join([*blocks, textwrap.fill(verdict(summary), LINE_WIDTH)])


def _aligned(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
