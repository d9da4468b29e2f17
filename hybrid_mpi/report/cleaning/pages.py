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
from hybrid_mpi.report.cleaning.advice import next_steps, shared_warnings
from hybrid_mpi.report.cleaning.dipole import dipole_tables
from hybrid_mpi.report.cleaning.maps import sky_figures
from hybrid_mpi.report.page import embed, render
from hybrid_mpi.report.shifts import ShiftSection, shift_figure
from hybrid_mpi.report.style import figure_style, literal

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
            steps=next_steps([shell], passed=shell.tests.verdict.passed),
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
    shells = cleaning.shells
    # A failed test has its row in the table of tests, and its warning in the shell's own report.
    warnings = {
        name: [text for text in shell.warnings if all(text != test.warning for test in shell.tests.failed)]
        for name, shell in shells.items()
    }
    with figure_style():
        return render(
            __package__,
            "shells.html",
            title="Cleaned galaxy maps",
            cleaning=cleaning,
            links={name: f"./{quote(name)}/report.html" for name in cleaning.shells},
            tables=tables,
            steps=next_steps(list(shells.values()), passed=cleaning.verdict.passed),
            warnings=shared_warnings(warnings),
            distributions=_distributions(shells.values()),
            pairs=_pair_table(pairs, {pair_label(pair): x for pair, x in cleaning.surveys.shared.items()}),
            figures=_pair_figures(pairs, summary["spectra"]) if joint else {},
            shifts=joint and ShiftSection.of(joint.shifts, cleaning.warnings),
            shift_image=joint and embed(shift_figure(joint.shifts, SCENARIO)),
        )


def weights_report(found: Corrections[WeightedShell]) -> str:
    """The short report of `--weights-only`, for all shells."""
    with figure_style():
        maps = {name: _maps(shell) for name, shell in found.shells.items()}
        warnings = shared_warnings({name: shell.warnings for name, shell in found.shells.items()})
        return render(
            __package__,
            "weights.html",
            title="Weights",
            found=found,
            maps=maps,
            warnings=warnings,
            tables=tables,
        )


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
    """Draw the pairs' spectra. If there are many pairs, only those that changed most are drawn."""
    drawn = sorted(pairs, key=lambda label: -abs(_largest_change(pairs[label])[1]))[:MAX_PAIR_FIGURES]
    images = {}
    for label in filter(drawn.__contains__, pairs):
        figure = figures.spectra({"bandpowers": summary | summary["pairs"][label]})
        figure.axes[0].set_title(literal(label))
        images[label] = embed(figure)
    return images


def _maps(shell: CorrectedShell) -> dict[str, str]:
    return {title: embed(figure) for title, figure in sky_figures(shell).items()}
