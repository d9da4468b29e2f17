"""A cleaned shell's numbers as rows of text, for the report and the terminal. The first is the heading."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from hybrid_mpi.analysis.formats import ABSENT, percent, with_error
from hybrid_mpi.cleaning.null_tests import Verdict
from hybrid_mpi.cleaning.redshifts import RedshiftFluctuations
from hybrid_mpi.cleaning.result import CleanedShell, Cleaning, CorrectedShell, WeightedShell
from hybrid_mpi.cleaning.trend_tests import Finding, NullTest
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import AXIS_NAMES

Cells = list[list[str]]
SYMBOLS = {"zeta": "ζ", "epsilon": "ε", "beta": "β"}
VERDICTS = {"none": "within chance", "removed": "removed", "remains": "REMAINS", "worse": "WORSE"}
SMALLEST_CHANCE = 1e-6
LINE_WIDTH = 100


def _measured(found: object, name: str) -> str:
    return with_error(getattr(found, name), getattr(found, f"{name}_error"))


def _chance(p_value: float) -> str:
    if math.isnan(p_value):
        return ABSENT
    return "< 1e-06" if p_value < SMALLEST_CHANCE else f"{p_value:.2g}"


def _chances(test: NullTest[Finding]) -> list[str]:
    return [_chance(test.before.p_value), _chance(test.after.p_value)]


def amplitudes(shell: CleanedShell) -> Cells:
    rows = [["template", *SYMBOLS.values(), "ζ alone", "ζ with all"]]
    for name, found in shell.templates.items():
        fitted = [_measured(found, key) for key in SYMBOLS] if found.active else ["not used", "", ""]
        rows.append([name, *fitted, _measured(found, "zeta_alone"), _measured(found, "zeta_with_all")])
    return rows


def groups(shell: CleanedShell) -> Cells:
    rows = [["group", *(f"rms of {x}·δM" for x in SYMBOLS.values()), "ζ·δM if independent", "p"]]
    for group in shell.groups:
        joint = ["not used", "", "", ""]
        if group.active:
            joint = [
                *(_measured(group, f"{key}_rms") for key in SYMBOLS),
                f"{group.zeta_rms_if_independent:.2g}",
            ]
        rows.append([", ".join(group.templates), *joint, _chance(group.p_value)])
    return rows


def null_tests(shell: CleanedShell) -> Cells:
    rows = [["template", "trend", "rms before", "rms after", "p before", "p after", "r before", "r after"]]
    for test in shell.tests.templates:
        both = test.before, test.after
        sizes, correlations = (f"{x.rms:.1%}" for x in both), (_measured(x, "correlation") for x in both)
        rows.append([test.name, VERDICTS[test.trend], *sizes, *_chances(test), *correlations])
    return rows


def further_tests(tests: Sequence[NullTest[Finding]]) -> Cells:
    rows = ([test.name, VERDICTS[test.trend], str(test.after), *_chances(test)] for test in tests)
    return [["test", "result", "found after", "p before", "p after"], *rows]


def verdict(found: Verdict) -> str:
    result = "The null tests find nothing left." if found.passed else f"FAILED: {', '.join(found.remaining)}."
    return f"{result} Not tested: {'; '.join(found.not_tested)}."


def hot_pixels(shell: CleanedShell) -> Cells:
    axes = AXIS_NAMES.get(shell.observed.survey.frame or "", ("longitude", "latitude"))
    rows = (
        [str(x.pixel), f"{x.lon:.2f}°", f"{x.lat:.2f}°", f"{x.count:.4g}", f"{x.expected:.3g}"]
        for x in shell.observed.record.hot_pixels
    )
    return [["RING pixel", *axes, "count", "expected"], *rows]


def structure(shell: CleanedShell) -> Cells:
    """What each template took of the small-scale clustering, and its correlation with an outside map."""
    taken, outside = shell.clustering_taken, shell.observed.outside_correlations
    first = next(iter(taken.values()))
    rows = [["template", f"clustering taken at ℓ {first.lower}–{first.upper}", "outside map"]]
    for name in {**taken, **outside}:
        cells = [name, ABSENT, ABSENT]
        if own := taken.get(name):
            cells[1] = f"{own.share:z.1%}" + (", LIKE STRUCTURE" if own.looks_like_structure else "")
        if found := outside.get(name):
            width = f" to {found.fwhm:g}°" if found.fwhm else ""
            cells[2] = f"{found.significance:+.1f}σ with {found.tracer}; {found.action}{width}"
        rows.append(cells)
    return rows if outside else [row[:2] for row in rows]


def failures(cleaning: Cleaning) -> str:
    """Name the failed tests of all shells and pairs, in a line."""
    failed = {name: own.tests.verdict.remaining for name, own in cleaning.shells.items() if own.tests.failed}
    words = [f"{_few(tests, 3)} in {name}" for name, tests in failed.items()]
    if len(words) > 3:
        words = [f"{sum(map(len, failed.values()))} in {_few(list(failed))}"]
    pairs = [test.name for test in cleaning.pair_tests if test.failed]
    return "; ".join(words + ([f"the correlation of {_few(pairs)}"] if pairs else []))


def tests_by_shell(cleaning: Cleaning) -> Cells:
    """Tabulate the outcome of every test, with a column for each shell."""
    outcomes = [
        {test.name: VERDICTS[test.trend] for test in (*shell.tests.templates, *shell.tests.further)}
        for shell in cleaning.shells.values()
    ]
    names = dict.fromkeys(name for own in outcomes for name in own)
    return [["test", *cleaning.shells], *([name, *(x.get(name, ABSENT) for x in outcomes)] for name in names)]


def interactions(shell: CleanedShell) -> Cells:
    pairs = ([" × ".join(found.templates), f"{found.rms:.1%}"] for found in shell.interactions)
    return [["interaction", "rms effect"], *pairs]


def comparison(shell: CleanedShell) -> Cells:
    rows = [["method", "tests failed", "beyond its mocks", "largest trend", "largest difference", "p"]]
    for name, found in shell.comparison.items():
        if isinstance(found, str):
            rows.append([name, "cannot be compared", *[ABSENT] * 4])
            continue
        worst, change = max(found.tests.templates, key=lambda test: test.after.rms), found.difference
        cells = [ABSENT] * 3
        if name != shell.fit.method:
            cells = [
                "DIFFERS" if change.differs else "no",
                _largest(shell, change.in_errors),
                _chance(change.p_value),
            ]
        failed, trend = _few(found.tests.verdict.remaining) or "none", f"{worst.after.rms:.1%} ({worst.name})"
        rows.append([name, failed, cells[0], trend, *cells[1:]])
    return rows


def leave_out(shell: CleanedShell) -> Cells:
    rows = ([_few(found.templates), _largest(shell, found.in_errors)] for found in shell.left_out)
    return [["left out", "largest change"], *rows]


def _few(names: Sequence[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _largest(shell: CleanedShell, changes: Floats) -> str:
    if not np.isfinite(changes).all():
        return "diverges"
    band, bands = np.abs(changes).argmax(), shell.bandpowers
    return f"{changes[band]:+.2f}σ at ℓ {bands.lower[band]}–{bands.upper[band]}"


def redshift_tests(redshifts: RedshiftFluctuations) -> Cells:
    rows = [["template", "trend", "slope removed", "p before", "p after"]]
    for name, found in redshifts.estimates.items():
        rows.append([f"estimator {name}"])
        for row, test in enumerate(found.tests):
            slope = with_error(found.slopes[row], found.slope_errors[row]) if found.active[row] else ABSENT
            rows.append([test.name, VERDICTS[test.trend], slope, *_chances(test)])
    return rows


def forecast(shell: CleanedShell) -> Cells:
    bands, expected = shell.bandpowers, shell.expected
    shares = 100 * np.array([expected.uncorrected_bias, expected.scatter, expected.statistical_error])
    rows = [["ℓ", "uncorrected", "bias", "scatter", "statistical error"]]
    for band, (lower, upper) in enumerate(zip(bands.lower, bands.upper, strict=True)):
        cells = [ABSENT] * 4
        if np.isfinite(expected.bias[band]):
            cells = [f"{share:.1f}" if share >= 1 else f"{share:.2f}" for share in shares[:, band]]
            cells.insert(1, percent(expected.bias[band], expected.bias_error[band]))
        rows.append([f"{lower}–{upper}", *cells])
    return rows


def trend_sizes(shell: WeightedShell) -> Cells:
    rows = [["template", "used", "rms before", "rms after"]]
    for (name, sizes), active in zip(shell.trends.items(), shell.fit.active, strict=True):
        rows.append([name, "yes" if active else "no", *(f"{size:.1%}" for size in sizes)])
    return rows


def facts(shell: CorrectedShell) -> list[tuple[str, str]]:
    fit, footprint, masked = shell.fit, shell.maps.footprint, shell.observed.record.masked
    source = f"external; the map has {fit.observed_mean:.4g}" if fit.external_mean else "from the cleaned map"
    error = fit.external_mean_error
    value = with_error(fit.mean_count, error) if error else f"{fit.mean_count:.4g}"
    errors, dipole = "without errors", None
    if isinstance(shell, CleanedShell):
        dipole = shell.dipole
        lost = {"wild": shell.mocks.wild, "diverged": shell.mocks.diverged}
        left_out = "".join(f"; {count} {kind} left out" for kind, count in lost.items() if count)
        errors = f"with errors from {len(shell.mocks)} mocks{left_out}"
    edge = f", {masked['edge']:.2%} for a depleted edge" if masked["edge"] else ""
    edge += f", {masked['hot_pixels']:.2%} for hot pixels" if masked["hot_pixels"] else ""
    return [
        ("Method", f"{fit.method}, {errors}"),
        (
            "Footprint",
            f"{footprint.square_degrees:,.0f} deg², {footprint.size:,} pixels at Nside {footprint.nside}",
        ),
        ("Masked", f"{masked['outliers']:.2%} of the area for template outliers{edge}"),
        ("Mean count", f"{value} a pixel ({source})"),
        *([("Dipole", dipole.in_words(shell.observed.survey.frame))] if dipole else []),
    ]


def as_text(shell: CleanedShell | WeightedShell) -> str:
    blocks = ["\n".join(f"{name}: {text}" for name, text in facts(shell))]
    if isinstance(shell, WeightedShell):
        return "\n\n".join([*blocks, _aligned(trend_sizes(shell))])
    rows = [
        [*left[:4], *right[1:4], right[5]]
        for left, right in zip(amplitudes(shell), null_tests(shell), strict=True)
    ]
    tables = [rows, [[*row[:3], row[4]] for row in further_tests(shell.tests.further)]]
    tables += [structure(shell)] if shell.fit.active.any() or shell.observed.outside_correlations else []
    tables += [comparison(shell), leave_out(shell)] if shell.comparison else []
    blocks += [_aligned(table) for table in tables if len(table) > 1]
    return "\n\n".join([*blocks, textwrap.fill(verdict(shell.tests.verdict), LINE_WIDTH)])


def _aligned(rows: Cells) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
