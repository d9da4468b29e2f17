"""The page that stands above the shells' own: their findings side by side, and the spectra of their pairs."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import numpy as np

from hybrid_mpi.analysis.shifts.outcome import from_summary
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.report.cleaning import figures, tables
from hybrid_mpi.report.page import embed, render
from hybrid_mpi.report.shifts import ShiftSection, shift_figure
from hybrid_mpi.report.style import figure_style, literal
from hybrid_mpi.survey.prepared import InputRecord

MAX_FIGURES = 36


def overview_report(
    summaries: Mapping[str, tables.Summary], account: InputRecord, spectra: Mapping[str, Any] | None
) -> str:
    shifts = from_summary(spectra["shifts"], SCENARIO) if spectra else None
    with figure_style():
        return render(
            __package__,
            "shells.html",
            title="Cleaned galaxy maps",
            summaries=summaries,
            links={name: f"./{quote(name)}/report.html" for name in summaries},
            tables=tables,
            account=account,
            spectra=spectra,
            pairs=_table(spectra) if spectra else [],
            figures=_figures(spectra) if spectra else {},
            shifts=shifts and ShiftSection.of(shifts, account.warnings),
            shift_image=shifts and embed(shift_figure(shifts, SCENARIO)),
        )


def _largest_change(pair: Mapping[str, Any]) -> tuple[int, float]:
    """The band that cleaning moved most, and by how many σ."""
    change = (np.array(pair["debiased"]) - pair["before"]) / pair["debiased_error"]
    band = int(np.abs(change).argmax())
    return band, float(change[band])


def _table(spectra: Mapping[str, Any]) -> list[list[str]]:
    rows = [["pair", "shared shot noise", "largest change, in σ", "at ℓ"]]
    for label, pair in spectra["pairs"].items():
        (band, change), shared = _largest_change(pair), spectra["shared"].get(label)
        where = f"{spectra['lower'][band]}–{spectra['upper'][band]}"
        rows.append([label, "–" if shared is None else f"{shared:.3f}", f"{change:+.1f}", where])
    return rows


def _figures(spectra: Mapping[str, Any]) -> dict[str, str]:
    """Of many pairs, those that changed most."""
    pairs, bands = spectra["pairs"], {key: spectra[key] for key in ("lower", "upper")}
    drawn = sorted(pairs, key=lambda label: -abs(_largest_change(pairs[label])[1]))[:MAX_FIGURES]
    images = {}
    for label in filter(drawn.__contains__, pairs):
        figure = figures.spectra({"bandpowers": bands | pairs[label]})
        figure.axes[0].set_title(literal(label))
        images[label] = embed(figure)
    return images
