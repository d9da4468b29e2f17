"""The errors on the spectrum against ℓ: one scenario a figure, one line a method."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from hybrid_mpi.analysis.formats import NEGLIGIBLE
from hybrid_mpi.analysis.residuals import Errors
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.report.style import GREY, add_legend, legend_height, literal, method_style, new_figure

CEILING = 1e3  # a diverged method may leave the panel, so that the others can be told apart
HEIGHT = 2.5


def cosmic_variance(errors: Errors, f_sky: float) -> Floats:
    """σ(C_ℓ)/C_ℓ = √(2/((2ℓ + 1) f_sky)), with the modes of a bandpower added up."""
    return np.sqrt(2 / (f_sky * ((errors.ell_max + 1) ** 2 - errors.ell_min**2)))


def error_figure(title: str, curves: Mapping[str, Errors], methods: Sequence[str], f_sky: float) -> Figure:
    """The paper's panel: the median of |ΔC_ℓ/C_ℓ|, shaded up to the median plus the rms."""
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
    """The mean signed error of each bandpower, shaded by its standard error. Below zero is over-cleaning."""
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
