"""The reports of a cleaning, each one self-contained page: a shell's own, and the overview of several."""

from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

import numpy as np

from hybrid_mpi.cleaning.result import CleanedShell, Cleaning, CorrectedShell, Corrections, WeightedShell
from hybrid_mpi.cleaning.spectra import MeasuredBandpowers
from hybrid_mpi.cleaning.trend_tests import FALSE_ALARMS
from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.report import redshifts
from hybrid_mpi.report.cleaning import figures, tables
from hybrid_mpi.report.cleaning.dipole import dipole_tables
from hybrid_mpi.report.page import embed, render
from hybrid_mpi.report.shifts import ShiftSection, shift_figure
from hybrid_mpi.report.sky_map import SkyView, colour_limits
from hybrid_mpi.report.style import figure_style, literal

MAP_INCHES = 4.4
MAX_PAIR_FIGURES = 36


def shell_report(shell: CleanedShell, summary: Mapping[str, Any], lone: bool) -> str:
    """The figures are drawn from the `summary`, as `hybrid_mpi.figures` draws them."""
    with figure_style():
        images = {key: embed(figure) for key, figure in figures.summary_figures(summary).items()}
        return render(
            __package__,
            "shell.html",
            title="Cleaned galaxy map" + ("" if lone else f": {shell.observed.name}"),
            shell=shell,
            tables=tables,
            used=[name for name, own in shell.templates.items() if own.active],
            level=FALSE_ALARMS / len(shell.templates),
            maps=_maps(shell),
            distributions=_distributions([shell]),
            figures=images,
            dipole_tables=dipole_tables,
            shifts=ShiftSection.of(shell.shifts, shell.warnings),
            drawn=lambda start: {k.removeprefix(start): x for k, x in images.items() if k.startswith(start)},
        )


def overview_report(cleaning: Cleaning, summary: Mapping[str, Any]) -> str:
    """The shells side by side, and the spectra of their pairs."""
    joint = cleaning.joint
    pairs = {pair_label(pair): bands for pair, bands in joint.spectra.pairs.items()} if joint else {}
    with figure_style():
        return render(
            __package__,
            "shells.html",
            title="Cleaned galaxy maps",
            cleaning=cleaning,
            links={name: f"./{quote(name)}/report.html" for name in cleaning.shells},
            tables=tables,
            distributions=_distributions(cleaning.shells.values()),
            pairs=_pair_table(pairs, {pair_label(pair): x for pair, x in cleaning.surveys.shared.items()}),
            figures=_pair_figures(pairs, summary["spectra"]) if joint else {},
            shifts=joint and ShiftSection.of(joint.shifts, cleaning.warnings),
            shift_image=joint and embed(shift_figure(joint.shifts, SCENARIO)),
        )


def weights_report(found: Corrections[WeightedShell]) -> str:
    """The short report of `--weights-only`, for all shells."""
    with figure_style():
        maps = {name: _maps(shell) for name, shell in found.shells.items()}
        return render(__package__, "weights.html", title="Weights", found=found, maps=maps, tables=tables)


def _distributions(shells: Iterable[CleanedShell]) -> tuple[str, str] | None:
    """Return the image and the caption of the shells' n(z), if any has one."""
    given = {shell.observed.name: shell.observed.redshifts for shell in shells if shell.observed.redshifts}
    return (embed(redshifts.redshift_figure(given)), redshifts.CAPTION) if given else None


def _largest_change(bands: MeasuredBandpowers) -> tuple[int, float]:
    """The band that cleaning moved most, and by how many σ."""
    change = (bands.debiased - bands.before) / bands.error("debiased")
    band = int(np.abs(change).argmax())
    return band, float(change[band])


def _pair_table(pairs: Mapping[str, MeasuredBandpowers], shared: Mapping[str, float]) -> list[list[str]]:
    rows = [["pair", "shared shot noise", "largest change, in σ", "at ℓ"]]
    for label, bands in pairs.items():
        band, change = _largest_change(bands)
        sharing = f"{shared[label]:.3f}" if label in shared else "–"
        rows.append([label, sharing, f"{change:+.1f}", f"{bands.lower[band]}–{bands.upper[band]}"])
    return rows


def _pair_figures(pairs: Mapping[str, MeasuredBandpowers], summary: dict[str, Any]) -> dict[str, str]:
    """Of many pairs, only those that changed most are drawn."""
    drawn = sorted(pairs, key=lambda label: -abs(_largest_change(pairs[label])[1]))[:MAX_PAIR_FIGURES]
    images = {}
    for label in filter(drawn.__contains__, pairs):
        figure = figures.spectra({"bandpowers": summary | summary["pairs"][label]})
        figure.axes[0].set_title(literal(label))
        images[label] = embed(figure)
    return images


def _maps(shell: CorrectedShell) -> dict[str, str]:
    survey, maps, mean_count = shell.observed.survey, shell.maps, shell.fit.mean_count
    footprint = survey.footprint
    assert survey.counts is not None
    view, expected = SkyView(footprint.nside, footprint.pixels, survey.frame), mean_count * footprint.coverage
    before = footprint.centre(survey.counts / expected)
    reach = colour_limits(before, 0)[1]
    panels = {
        "Before": (before, "δ", 0, (-reach, reach)),
        "After": (maps.delta, "δ", 0, (-reach, reach)),
        "Multiplicative correction": (maps.multiplicative, "divisor", 1, None),
        "Additive correction": (maps.additive / expected, "subtracted, over $\\bar n$", 0, None),
    }
    return {
        title: embed(view.figure(values, title, label, centre=centre, limits=limits, width=MAP_INCHES))
        for title, (values, label, centre, limits) in panels.items()
        if limits or (values != centre).any()
    }
