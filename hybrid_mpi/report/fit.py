"""The files of a fit: its page, its two figures, its numbers and its samples."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from hybrid_mpi.analysis.formats import with_error
from hybrid_mpi.analysis.inference.posterior import BAD_FIT, ParameterFit, as_text, describe, table_cells
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.report.page import embed, figure_bytes, render, write_file
from hybrid_mpi.report.style import BLACK, BLUE, COLUMN_INCHES, GREY, SKY, VERMILION, figure_style, literal

FIT_FILES = ("fit.html", "fit.json", "fit_samples.txt", "fit_posterior.pdf", "fit_spectra.pdf")
MAX_PARAMETERS, MAX_PAIRS, COLUMNS = 5, 15, 3
BINS, SMOOTHING = 30, 1.0  # the second is in bins


def write_fit(folder: Path, found: ParameterFit, summary: Mapping[str, Any]) -> None:
    with figure_style():
        figures = posterior_figure(found, summary), spectra_figure(found, summary)
        parameters, pairs = table_cells(summary)
        page = render(
            __package__,
            "fit.html",
            title="Theory fitted to the cleaned maps",
            summary=summary,
            goodness=describe(summary),
            parameters=parameters,
            pairs=pairs,
            images=list(map(embed, figures)),
            most_parameters=MAX_PARAMETERS,
            most_pairs=MAX_PAIRS,
        )
        drawn = [figure_bytes(figure, "pdf") for figure in figures]
    samples = io.StringIO()
    np.savetxt(samples, found.samples, fmt="%.7g", delimiter="\t", header="\t".join(summary["parameters"]))
    texts = [text.encode() for text in (page, as_text(summary, "json"), samples.getvalue())]
    for name, content in zip(FIT_FILES, [*texts, *drawn], strict=True):
        write_file(folder / name, content)


def posterior_figure(found: ParameterFit, summary: Mapping[str, Any]) -> Figure:
    """Each parameter's distribution, and each two's 68% and 95% regions. Of many, it shows the last few."""
    shown = list(summary["parameters"].items())[-MAX_PARAMETERS:]
    samples, size = found.samples.T[-MAX_PARAMETERS:], len(shown)
    limits = np.quantile(samples, [0.001, 0.999], axis=1).T
    limits += 0.1 * np.diff(limits) * [-1, 1]
    figure = Figure(figsize=(max(COLUMN_INCHES, 1.3 * size), max(2.4, 1.3 * size)), layout="constrained")
    for row, column in np.argwhere(np.tri(size)).tolist():
        axes, (name, own) = figure.add_subplot(size, size, row * size + column + 1), shown[column]
        if row == column:
            heights, edges = np.histogram(samples[row], BINS, tuple(limits[row]))
            axes.stairs(heights, edges, color=BLUE)
            axes.axvspan(own["lower"], own["upper"], color=SKY, alpha=0.3, linewidth=0)
            axes.set(yticks=[], title=with_error(own["value"], own["error"]))
        else:
            _regions(axes, samples[[column, row]], limits[[column, row]])
            axes.set(ylim=limits[row], ylabel="" if column else literal(shown[row][0], 18))
            axes.locator_params(axis="y", nbins=3)
        axes.set(xlim=limits[column], xlabel=literal(name, 18) if row == size - 1 else "")
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelbottom=row == size - 1, labelleft=not column, labelsize=7)
    return figure


def _regions(axes: Axes, samples: Floats, limits: Floats) -> None:
    counts, *edges = np.histogram2d(samples[0], samples[1], BINS, limits)
    density = gaussian_filter(counts, SMOOTHING)
    ordered = np.sort(density, axis=None)
    levels = np.interp([0.05, 0.32], np.cumsum(ordered) / ordered.sum(), ordered)
    centres = [(own[1:] + own[:-1]) / 2 for own in edges]
    axes.contourf(*centres, density.T, [*levels, 2 * ordered[-1]], colors=[SKY, BLUE])


def spectra_figure(found: ParameterFit, summary: Mapping[str, Any]) -> Figure:
    """The best fit over the bandpowers. Of many pairs, it shows the bad ones and the auto-spectra first."""
    likelihood, pairs = found.likelihood, list(summary["pairs"].items())
    inputs, chances = likelihood.model.inputs, np.array([own["p_value"] for _, own in pairs])
    shown = np.sort(np.lexsort([chances, np.ptp(inputs.pairs, axis=1) > 0, chances >= BAD_FIT])[:MAX_PAIRS])
    columns = min(len(shown), COLUMNS)
    ell, rows = (inputs.edges[:-1] + inputs.edges[1:] - 1) / 2, -(-len(shown) // columns)
    figure = Figure(figsize=(max(COLUMN_INCHES, 2.4 * columns), 0.7 + 1.6 * rows), layout="constrained")
    for place, pair in enumerate(shown, 1):
        axes, (label, own) = figure.add_subplot(rows, columns, place), pairs[pair]
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.plot(ell, ell * likelihood.expected[pair], color=BLUE, marker="_", label="best fit")
        values, errors = ell * inputs.values[pair], ell * found.errors[pair]
        axes.errorbar(ell, values, errors, fmt="o", color=BLACK, ms=2.5, elinewidth=0.8, label="cleaned maps")
        colour = VERMILION if own["p_value"] < BAD_FIT else BLACK
        axes.set_title(f"{literal(label, 32)}\n{describe(own)}", fontsize=7.5, color=colour, loc="right")
        axes.ticklabel_format(axis="y", scilimits=(-2, 2), useMathText=True)
        axes.set(xlabel=r"$\ell$" if place > len(shown) - columns else "")
    figure.supylabel(r"$\ell\,C_\ell$", fontsize=8)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
