"""Every auto- and cross-spectrum at a glance."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.report.style import COLUMN_INCHES, literal

CROSS_LABEL = r"$\langle \Delta C^{ab} \rangle / \sqrt{C^{aa} C^{bb}}$  [%]"
MAX_NUMBERED = 5
TICKS = (-100, -10, -1, 0, 1, 10, 100)


def pair_figure(title: str, names: Sequence[str], biases: Mapping[str, Floats]) -> Figure:
    """A triangle for each method. `biases` are fractions, as (shell, shell), and NaN where there is none."""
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
