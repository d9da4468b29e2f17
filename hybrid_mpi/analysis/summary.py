"""A result file in a few numbers for each scenario, method and band, as a table, as CSV and as JSON."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.analysis.dipole import DIPOLE_COLUMNS, DIPOLE_TITLE, dipole_cells, dipole_columns
from hybrid_mpi.analysis.formats import aligned, csv_text, finite_or_none, grouped, percent, rate
from hybrid_mpi.analysis.residuals import Band
from hybrid_mpi.analysis.rows import RowCounts
from hybrid_mpi.analysis.statistics import Statistics
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.sky.observation import clipping_warnings

SPECTRUM_TITLES = {
    "pseudo": "the density's pseudo-spectrum",
    "bandpower": "the density's bandpowers",
    "redshift-I": "redshift fluctuations, estimator I",
    "redshift-II": "redshift fluctuations, estimator II",
    "cross": "the cross-bandpowers, where C is √(C_aa C_bb)",
}
SWAMPED_SHARE = 0.1
STATISTICS = ("median", "median_error", "bias", "bias_error", "scatter", "scatter_error")
RATES = ("detected", "detected_error", "false_alarms", "false_alarms_error")
FLAGS = {str(flag.name).lower(): flag for flag in Flag}
COLUMNS = (
    *("scenario", "method", "spectrum", "ell_min", "ell_max"),
    *STATISTICS,
    *RATES,
    *("mocks", "done", "failed", "damaged", "pending"),
    *FLAGS,
)


@dataclass(frozen=True)
class EnsembleSummary:
    """Each row has the keys `columns`. Its flags count rows that are done; `mocks` counts those used."""

    file: str
    counts: RowCounts
    survey: str
    warnings: list[str]
    rows: list[dict[str, Any]]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The keys of a row. With shells they include its pair, and with dipoles what became of those."""
        columns = (*COLUMNS, *DIPOLE_COLUMNS) if dipole_cells(self.rows) else COLUMNS
        return ("pair", *columns) if "pair" in self.rows[0] else columns


def summarise(
    results: Statistics,
    *,
    bands: Sequence[Band] | None = None,
    scenarios: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    pairs: Sequence[str] | None = None,
    skip_diverged: bool = False,
) -> EnsembleSummary:
    bands = bands or results.default_bands
    scenarios = list(dict.fromkeys(scenarios or results.scenarios))
    views = results._views(pairs)
    with results._opened():
        rows = [
            ({"pair": label} if label else {}) | row
            for label, view in views.items()
            for scenario in scenarios
            for method in dict.fromkeys(methods or results.methods)
            for row in _rows(view, scenario, method, bands, skip_diverged)
        ]
        warnings = [*results.counts().warnings, *_diverged(rows, skip_diverged)]
        warnings += [
            of_pair(label, text)
            for label, view in views.items()
            for text in _noise_warnings(view, scenarios, bands)
        ]
        if results.noisy and results.spectra[1:]:
            warnings.append(
                "Redshift fluctuations are compared with noise-free mocks, so their median and scatter hold "
                "shot noise as well as systematics. Judge them by the signed mean."
            )
    return EnsembleSummary(str(results.path), results.counts(), describe_survey(results), warnings, rows)


def of_pair(label: str, text: str) -> str:
    return f"{label}: {text}" if label else text


def _noise_warnings(results: Statistics, scenarios: Sequence[str], bands: Sequence[Band]) -> list[str]:
    if not results.noisy or results._pair:
        return []
    shares = {name: float(sampling.mean(results.read("clipped_fraction", name))) for name in scenarios}
    return [*_swamped(results, scenarios, bands), *clipping_warnings(shares)]


def describe_survey(results: Statistics) -> str:
    if results.shells:
        described: dict[str, list[str]] = {}
        for name in results.shells:
            described.setdefault(describe_survey(results.shell(name)), []).append(name)
        return ". ".join(
            f"Shell{'s' * (len(own) > 1)} {', '.join(own)}: {text}" for text, own in described.items()
        )
    attributes = results._attributes
    noise = f"{attributes['mean_count']:.4g} galaxies a pixel" if results.noisy else "noise-free"
    kind = "simulated templates" if attributes["simulated_templates"] else "templates"
    sky = f"Nside {attributes['nside']}, f_sky {results.f_sky:.3g}"
    return f"{sky}, {len(results.templates)} {kind}, {noise}"


def _rows(
    results: Statistics, scenario: str, method: str, bands: Sequence[Band], skip_diverged: bool
) -> Iterator[dict[str, Any]]:
    flags = results._flags(scenario, method)
    counts = asdict(results.counts(scenario))
    counts |= {name: int(np.count_nonzero(flags & int(flag))) for name, flag in FLAGS.items()}
    detection = None if results._pair else results.detection(scenario, method)
    dipole = dipole_columns(results, scenario, method, skip_diverged)
    for spectrum in results.spectra:
        errors = results.errors(scenario, method, bands, spectrum=spectrum, skip_diverged=skip_diverged)
        for index in range(len(bands)):
            yield {
                "scenario": scenario,
                "method": method,
                "spectrum": spectrum,
                **{name: getattr(errors, name)[index].item() for name in ("ell_min", "ell_max", *STATISTICS)},
                **{name: getattr(detection, name, np.nan) for name in RATES},
                "mocks": errors.mocks,
                **counts,
                **dipole,
            }


def _diverged(rows: list[dict[str, Any]], skipped: bool) -> list[str]:
    methods = ", ".join(dict.fromkeys(row["method"] for row in rows if row["diverged"]))
    if not methods:
        return []
    if skipped:
        return [f"Mocks in which {methods} diverged are left out, which flatters it."]
    return [f"Mocks in which {methods} diverged are included, and dominate its mean and scatter."]


def _swamped(results: Statistics, scenarios: Sequence[str], bands: Sequence[Band]) -> list[str]:
    columns = results._columns("bandpower")
    shares = [sampling.mean(1.0 * (results.read("reference_bandpower", name) <= 0)) for name in scenarios]
    swamped = np.any(np.array(shares) > SWAMPED_SHARE, axis=0)
    named = ", ".join(f"{band[0]}–{band[1]}" for band in bands if swamped[columns.within(band)].any())
    if not named:
        return []
    return [
        f"In ℓ {named}, a reference bandpower is negative in over {SWAMPED_SHARE:.0%} of mocks, so relative "
        "errors mean little there. A larger spectra.band_width helps."
    ]


def as_json(summary: EnsembleSummary) -> str:
    """Write the summary as JSON, in which NaN and infinity become null."""
    rows = [{name: finite_or_none(row[name]) for name in summary.columns} for row in summary.rows]
    return json.dumps(asdict(summary) | {"rows": rows}, indent=1, allow_nan=False) + "\n"


def as_csv(summary: EnsembleSummary) -> str:
    return csv_text(summary.columns, summary.rows)


def as_table(summary: EnsembleSummary) -> str:
    counts = summary.counts
    lines = [f"{summary.file}: {counts.done} of {counts.total} rows done. {summary.survey}."]
    for spectrum, rows in grouped(summary.rows, "spectrum").items():
        for statistic, title in (("bias", "Mean signed ΔC/C"), ("median", "Median |ΔC/C|")):
            lines += ["", f"{title} of {SPECTRUM_TITLES[spectrum]}, in per cent"]
            lines += aligned(table_cells(rows, statistic))
    if dipoles := dipole_cells(summary.rows):
        padded = [[*line, ""] if line[1:] else line for line in dipoles]  # `aligned` ends in a text column
        lines += ["", DIPOLE_TITLE, *aligned(padded)]
    if summary.warnings:
        lines += ["", *summary.warnings]
    return "\n".join(lines) + "\n"


def table_cells(rows: Sequence[dict[str, Any]], statistic: str) -> list[list[str]]:
    """Lay out a table: a heading, and then each scenario's name followed by a line for each method."""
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
