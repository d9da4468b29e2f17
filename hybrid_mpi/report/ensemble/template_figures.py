"""Figures with a row for each template: recovered amplitudes, and correlations."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from hybrid_mpi.analysis.amplitudes import Recovery
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.report.style import BLACK, GREY, add_legend, legend_height, literal, method_style, new_figure

NAME_CHARACTERS = 18
MAX_LABELLED = 40


def recovery_figure(title: str, symbol: str, found: Mapping[str, Recovery], methods: Sequence[str]) -> Figure:
    """Each method's mean and mock-to-mock scatter, beside a bar at the injected value."""
    first = next(iter(found.values()))
    rows = np.arange(len(first.templates))
    row_inches = min(0.06 + 0.045 * len(found), 20 / len(rows))
    figure, axes = new_figure(height=max(1.0, row_inches * len(rows)) + 0.7 + legend_height(len(found) + 1))
    for row in rows[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#f0f0f0", linewidth=0, zorder=0)
    axes.axvline(0, color=GREY, linewidth=0.5, zorder=1)
    axes.vlines(first.injected, rows - 0.45, rows + 0.45, color=BLACK, linewidth=1.2, label="injected")
    offsets = (np.arange(len(found)) - (len(found) - 1) / 2) * 0.8 / len(found)
    for offset, (method, recovery) in zip(offsets, found.items(), strict=True):
        look = method_style(method, methods, marker=True)
        axes.errorbar(recovery.recovered, rows + offset, xerr=recovery.scatter, elinewidth=0.8, ms=3, **look)
    axes.set_yticks(rows, [literal(name, NAME_CHARACTERS) for name in first.templates], fontsize=7)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=5)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"recovered {symbol}", title=literal(title, 32))
    add_legend(figure)
    return figure


def correlation_figure(names: Sequence[str], correlations: Floats) -> Figure:
    figure, axes = new_figure(height=3.0)
    image = axes.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    if len(names) <= MAX_LABELLED:
        labels, size = [literal(name, NAME_CHARACTERS) for name in names], min(7, 140 / len(names))
        axes.set_xticks(range(len(names)), labels, rotation=90, fontsize=size)
        axes.set_yticks(range(len(names)), labels, fontsize=size)
    axes.tick_params(length=0)
    figure.colorbar(image, label="correlation", shrink=0.85, ticks=[-1, -0.5, 0, 0.5, 1])
    return figure
