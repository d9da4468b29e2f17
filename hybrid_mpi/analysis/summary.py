"""A result file in a few numbers for each scenario, method and band."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.analysis.bands import Band
from hybrid_mpi.analysis.rows import RowCounts
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.sky.clipping import clipping_warnings

if TYPE_CHECKING:
    from hybrid_mpi.analysis.results import Results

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
class Summary:
    """Each row has the keys `columns`. Its flags count rows that are done; `mocks` counts those used."""

    file: str
    counts: RowCounts
    survey: str
    warnings: list[str]
    rows: list[dict[str, Any]]

    @property
    def columns(self) -> tuple[str, ...]:
        """With shells, a row also says which pair it is of."""
        return ("pair", *COLUMNS) if "pair" in self.rows[0] else COLUMNS


def summarise(
    results: "Results",
    *,
    bands: Sequence[Band] | None = None,
    scenarios: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    pairs: Sequence[str] | None = None,
    skip_diverged: bool = False,
) -> Summary:
    bands = bands or results.default_bands
    scenarios = list(dict.fromkeys(scenarios or results.scenarios))
    views = chosen_pairs(results, pairs)
    with results._opened():
        rows = [
            ({"pair": label} if label else {}) | row
            for label, view in views.items()
            for scenario in scenarios
            for method in dict.fromkeys(methods or results.methods)
            for row in _rows(view, scenario, method, bands, skip_diverged)
        ]
        warnings = [*missing_rows(results.counts()), *_diverged(rows, skip_diverged)]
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
    return Summary(str(results.path), results.counts(), describe_survey(results), warnings, rows)


def of_pair(label: str, text: str) -> str:
    return f"{label}: {text}" if label else text


def chosen_pairs(results: "Results", pairs: Sequence[str] | None) -> dict[str, "Results"]:
    """A view of each pair, by its label; of a file without shells, itself under ""."""
    if not (pairs or results.pairs):
        return {"": results}
    labels = [pair_label((name, name)) if name in results.shells else name for name in pairs or results.pairs]
    views = [results.pair(label) for label in labels]
    return {view._pair or pair_label(view._shown * 2): view for view in views}


def _noise_warnings(results: "Results", scenarios: Sequence[str], bands: Sequence[Band]) -> list[str]:
    if not results.noisy or results._pair:
        return []
    shares = {name: float(sampling.mean(results.read("clipped_fraction", name))) for name in scenarios}
    return [*_swamped(results, scenarios, bands), *clipping_warnings(shares)]


def describe_survey(results: "Results") -> str:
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
    results: "Results", scenario: str, method: str, bands: Sequence[Band], skip_diverged: bool
) -> Iterator[dict[str, Any]]:
    flags = results._flags(scenario, method)
    counts = asdict(results.counts(scenario))
    counts |= {name: int(np.count_nonzero(flags & int(flag))) for name, flag in FLAGS.items()}
    detection = None if results._pair else results.detection(scenario, method)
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
            }


def missing_rows(counts: RowCounts) -> list[str]:
    if counts.done == counts.total:
        return []
    parts = ", ".join(
        f"{count} {state}" for state, count in asdict(counts).items() if count and state != "done"
    )
    return [
        f"{counts.total - counts.done} of {counts.total} rows are left out: {parts}. "
        "`hybrid-mpi status` says more, and the same `run` command completes them."
    ]


def _diverged(rows: list[dict[str, Any]], skipped: bool) -> list[str]:
    methods = ", ".join(dict.fromkeys(row["method"] for row in rows if row["diverged"]))
    if not methods:
        return []
    if skipped:
        return [f"Mocks in which {methods} diverged are left out, which flatters it."]
    return [f"Mocks in which {methods} diverged are included, and dominate its mean and scatter."]


def _swamped(results: "Results", scenarios: Sequence[str], bands: Sequence[Band]) -> list[str]:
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
