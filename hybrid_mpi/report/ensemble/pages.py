"""The report of a result file: one HTML page, and its figures as files on request."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import h5py

from hybrid_mpi.analysis import Results, formats
from hybrid_mpi.analysis.dipole import dipole_cells
from hybrid_mpi.analysis.residuals import Band
from hybrid_mpi.analysis.shifts.measure import measure_shifts
from hybrid_mpi.analysis.summary import SPECTRUM_TITLES, summarise, table_cells
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.report.ensemble import tables
from hybrid_mpi.report.ensemble.panels import MAX_MAPS, Panel, Panels, shift_panels
from hybrid_mpi.report.page import embed, figure_bytes, render, write_file
from hybrid_mpi.report.shifts import ShiftSection
from hybrid_mpi.report.style import figure_style

MAX_DRAWN_SCENARIOS = 24  # over all shells
MAX_DRAWN_SHELLS = 4


def write_report(
    results: Results,
    output: Path,
    *,
    figures: Path | None = None,
    figure_format: str = "pdf",
    bands: Sequence[Band] | None = None,
    scenarios: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    pairs: Sequence[str] | None = None,
    skip_diverged: bool = False,
    fitting: Mapping[str, Any] | None = None,
) -> int:
    """Write the page, and return the number of its figures.

    With `figures`, each is also saved in that folder.

    `fitting` holds further keywords of `measure_shifts`.
    """
    _check_places(output, figures)
    summary = summarise(
        results, bands=bands, scenarios=scenarios, methods=methods, pairs=pairs, skip_diverged=skip_diverged
    )
    methods = list(formats.grouped(summary.rows, "method"))
    started = [name for name in formats.grouped(summary.rows, "scenario") if results.counts(name).done]
    views = results._views(pairs)
    first = results.shells[:MAX_DRAWN_SHELLS]
    shown = {
        label: view for label, view in views.items() if pairs or not first or set(view._shown) <= set(first)
    }
    shells = {label: view for label, view in shown.items() if not view._pair}
    drawn = started[: max(MAX_DRAWN_SCENARIOS // max(len(shells), 1), 1)]
    shifts = measure_shifts(
        results, scenarios=drawn, methods=methods, skip_diverged=skip_diverged, **fitting or {}
    )

    spectra = formats.grouped(summary.rows, "spectrum")
    sections: dict[str, list[tuple[str, str]]] = defaultdict(list)
    files: dict[str, bytes] = {}
    with results._opened(), figure_style():
        for panel in chain(
            Panels(results, drawn, methods, skip_diverged, list(shown)), shift_panels(shifts, results.methods)
        ):
            sections[panel.section].append((embed(panel.figure), panel.caption))
            if figures:
                files[_file_stem(panel, files)] = figure_bytes(panel.figure, figure_format)
        page = render(
            __package__,
            "ensemble.html",
            title=f"Systematics in {results.path.name}",
            results=results,
            summary=summary,
            summary_tables={
                (spectrum, statistic): table_cells(rows, statistic)
                for spectrum, rows in spectra.items()
                for statistic in ("median", "bias")
            },
            spectrum_titles=SPECTRUM_TITLES,
            sections=sections,
            dipoles=dipole_cells(summary.rows),
            shifts=ShiftSection.of(shifts, summary.warnings),
            undrawn=len(started) - len(drawn),
            undrawn_pairs=len(views) - len(shown),
            densities=[name for name in spectra if name in ("pseudo", "bandpower")],
            redshifts=[name for name in spectra if name.startswith("redshift")],
            unmapped=max(max(len(view.templates) for view in shown.values()) - MAX_MAPS, 0),
            costs=[tables.COST_HEADING, *tables.cost_table(shown, drawn, methods, skip_diverged)],
            chains=[tables.CHAIN_HEADING, *tables.chain_table(shells, drawn)]
            if "hybrid" in methods
            else None,
            failures=[tables.FAILURE_HEADING, *tables.failure_table(results)],
            attributes=results._attributes,
            config=json.dumps(results.provenance["config"], indent=1, ensure_ascii=False),
        )
    if figures:
        try:
            figures.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--figures: {figures} cannot be made: {error.strerror}.") from None
        for stem, content in files.items():
            write_file(figures / f"{stem}.{figure_format}", content)
    write_file(output, page.encode(errors="replace"))
    return sum(map(len, sections.values()))


def _check_places(output: Path, figures: Path | None) -> None:
    if output.suffix.lower() not in (".html", ".htm") or output.is_dir() or h5py.is_hdf5(output):
        raise InputError(f"-o must name an HTML file, such as report.html, not {output}.")
    if not output.parent.is_dir():
        raise InputError(f"The folder {output.parent} does not exist. Make it, or choose another -o.")
    if figures and figures.exists() and not figures.is_dir():
        raise InputError(f"--figures must name a folder, and {figures} is a file.")


def _file_stem(panel: Panel, taken: dict[str, bytes]) -> str:
    """Name a figure's file so that it is safe in a shell and in LaTeX, and unique in any letter case."""
    subject = re.sub(r"[^a-z0-9_-]+", "_", re.sub(r"(?<=\d)\.(?=\d)", "p", panel.subject.lower()))
    stem = candidate = f"{panel.section}-{subject[:100]}"
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{stem}-{number}"
    return candidate
