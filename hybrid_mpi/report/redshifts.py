"""The figure of the shells' redshift distributions, which shows at a glance a table that was misread."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hybrid_mpi.report.style import add_legend, legend_height, literal, new_figure

CAPTION = "The redshift distributions as they were read, each with an area of 1. A tick marks the mean."
TAIL = 1e-3  # the share of the galaxies that may lie beyond each end of the axis
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))  # five, so that they do not repeat with six colours


def redshift_figure(distributions: Mapping[str, Sequence[ArrayLike]]) -> Figure:
    """Draw each shell's z and n(z), by the shell's name."""
    figure, axes = new_figure(height=2.4 + legend_height(len(distributions)))
    reach: list[float] = []
    for at, (name, columns) in enumerate(distributions.items()):
        z, nz = np.array(columns, float)
        middles, shares = (z[1:] + z[:-1]) / 2, np.diff(z) * (nz[1:] + nz[:-1]) / 2
        # n(z) is zero outside its table, so the line drops to the axis at both ends.
        (line,) = axes.plot(
            np.pad(z, 1, "edge"), np.pad(nz, 1), linestyle=_DASHES[at % len(_DASHES)], label=literal(name, 22)
        )
        axes.axvline(middles @ shares, ymax=0.08, color=line.get_color())
        reach += list(np.interp([TAIL, 1 - TAIL], np.append(0, np.cumsum(shares.clip(min=0))), z))
    margin = 0.08 * np.ptp(reach)
    axes.set(xlabel="$z$", ylabel="$n(z)$", xlim=(max(min(reach) - margin, 0), max(reach) + margin))
    add_legend(figure)
    return figure
