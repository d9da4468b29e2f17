"""The figures of a result file's report, drawn from arrays: errors, pairs, templates and chains."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from hybrid_mpi.analysis.formats import NEGLIGIBLE
from hybrid_mpi.analysis.residuals import Errors
from hybrid_mpi.analysis.statistics import Recovery
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.report.style import (
    BLACK,
    BLUE,
    COLUMN_INCHES,
    GREY,
    add_legend,
    legend_height,
    literal,
    method_style,
    new_figure,
)

CEILING = 1e3  # a diverged method may leave the panel, so that the others can be told apart
HEIGHT = 2.5
CROSS_LABEL = r"$\langle \Delta C^{ab} \rangle / \sqrt{C^{aa} C^{bb}}$  [%]"
MAX_NUMBERED = 5
TICKS = (-100, -10, -1, 0, 1, 10, 100)
NAME_CHARACTERS = 18
MAX_LABELLED = 40
SMALLEST_GAP = 1e-8


def cosmic_variance(errors: Errors, f_sky: float) -> Floats:
    """Return σ(C_ℓ)/C_ℓ = √(2/((2ℓ + 1) f_sky)), with the modes of a bandpower added up."""
    return np.sqrt(2 / (f_sky * ((errors.ell_max + 1) ** 2 - errors.ell_min**2)))


def error_figure(title: str, curves: Mapping[str, Errors], methods: Sequence[str], f_sky: float) -> Figure:
    """Draw the paper's panel: the median of |ΔC_ℓ/C_ℓ|, shaded up to the median plus the rms."""
    figure, axes = new_figure(height=HEIGHT + legend_height(len(curves) + 1))
    first = next(iter(curves.values()))
    scale = cosmic_variance(first, f_sky)
    shown = [scale]
    for method, errors in curves.items():
        median = np.where(errors.median > NEGLIGIBLE, errors.median, np.nan)
        look = _look(method, methods, errors)
        axes.plot(errors.ell, median, **look)
        upper = np.minimum(errors.median + errors.rms, 10 * CEILING)
        if not errors.diverged:
            axes.fill_between(errors.ell, errors.median, upper, color=look["color"], alpha=0.16, linewidth=0)
        shown += [median] if errors.diverged else [median, upper]
    axes.plot(first.ell, scale, color="#bbbbbb", linewidth=2.5, zorder=0, label="cosmic variance")

    values = np.concatenate(shown)
    values = values[np.isfinite(values) & (values > NEGLIGIBLE)]
    axes.set(yscale="log", ylim=(values.min() / 2, min(2 * values.max(), CEILING)))
    axes.set_ylabel(r"median $|\Delta C_\ell / C_\ell|$")
    return _finish(figure, axes, title)


def bias_figure(title: str, curves: Mapping[str, Errors], methods: Sequence[str]) -> Figure:
    """Draw each bandpower's mean signed error, shaded by its standard error. Below zero is over-cleaning."""
    figure, axes = new_figure(height=HEIGHT + legend_height(len(curves)))
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.set_yscale("symlog", linthresh=1, linscale=0.8)
    for method, errors in curves.items():
        look = _look(method, methods, errors)
        bias, error = (100 * (np.nan if errors.diverged else 1) * x for x in (errors.bias, errors.bias_error))
        axes.plot(errors.ell, bias, **look)
        axes.fill_between(errors.ell, bias - error, bias + error, color=look["color"], alpha=0.2, linewidth=0)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -1.2), max(high, 1.2))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−")))
    axes.set_ylabel(r"$\langle \Delta C_b \rangle / \langle C_b \rangle$  [%]")
    return _finish(figure, axes, title)


def _look(method: str, methods: Sequence[str], errors: Errors) -> dict:
    look = method_style(method, methods)
    if len(errors.ell) == 1:
        look |= method_style(method, methods, marker=True)
    if errors.diverged:
        look["label"] += f"\n({errors.diverged} of {errors.mocks} diverged)"
    return look


def _finish(figure: Figure, axes: Axes, title: str) -> Figure:
    axes.set(xscale="log", xlabel=r"$\ell$", title=literal(title))
    axes.margins(x=0)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(FuncFormatter(lambda value, _: f"{value:g}" * (f"{value:g}"[0] in "25")))
    add_legend(figure)
    return figure


def pair_figure(title: str, names: Sequence[str], biases: Mapping[str, Floats]) -> Figure:
    """Draw the bias of every pair of shells, as a triangle for each method.

    `biases` are fractions of shape (shell, shell), and NaN for a pair that was not measured.
    """
    columns = min(len(biases), 2)
    rows = -(-len(biases) // columns)
    figure = Figure(figsize=(COLUMN_INCHES, 0.8 + rows * 3 / columns), layout="constrained")
    labels, size = [literal(name, 8) for name in names], min(7, 100 / len(names) / columns)
    for place, (method, matrix) in enumerate(biases.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        image = axes.imshow(100 * matrix, cmap="RdBu_r", norm=SymLogNorm(1, vmin=TICKS[0], vmax=TICKS[-1]))
        axes.set_xticks(range(len(names)), labels, rotation=90 * (max(map(len, labels)) > 2), fontsize=size)
        axes.set_yticks(range(len(names)), labels, fontsize=size)
        axes.set(title=literal(method, 22), facecolor="#dddddd")
        axes.tick_params(length=0)
        for row, column in np.argwhere(np.isfinite(matrix)) if len(names) <= MAX_NUMBERED else ():
            value = 100 * matrix[row, column]
            text = f"{value:.1f}" if abs(value) < 10 else f"{value:.0f}" if abs(value) < 1e4 else "∞"
            colour = "white" if abs(value) > 10 else "black"
            axes.text(column, row, text.replace("-", "−"), ha="center", va="center", color=colour, size=6)
    bar = figure.colorbar(
        image, ax=figure.axes, location="bottom", label=CROSS_LABEL, extend="both", aspect=30
    )
    bar.set_ticks(TICKS, labels=[str(tick).replace("-", "−") for tick in TICKS])
    bar.minorticks_off()
    figure.suptitle(literal(title), fontsize=8.5)
    return figure


def recovery_figure(title: str, symbol: str, found: Mapping[str, Recovery], methods: Sequence[str]) -> Figure:
    """Draw each method's mean amplitude and its scatter over mocks, beside a bar at the injected value."""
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


def chain_figures(acceptance: Floats, gap: Floats) -> dict[str, Figure]:
    """Draw histograms of the acceptance and convergence of `hybrid`'s chains, if any chain ran."""
    if not len(gap):
        return {}
    return {
        "acceptance": _histogram(acceptance, "acceptance fraction"),
        "gap": _histogram(
            np.log10(np.maximum(gap, SMALLEST_GAP)), r"$\log_{10}$ of the gap, in units of $\xi$"
        ),
    }


def _histogram(values: Floats, label: str) -> Figure:
    figure, axes = new_figure(height=2.0)
    axes.hist(values, bins=30, color=BLUE)
    axes.set(xlabel=label, ylabel="chains")
    axes.locator_params(axis="y", integer=True)
    return figure
