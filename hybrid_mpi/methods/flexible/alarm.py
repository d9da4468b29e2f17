"""Whether a map shows any contamination at all."""

import numpy as np
from scipy.special import chdtrc

from hybrid_mpi.methods.flexible.evidence import level_pull
from hybrid_mpi.methods.flexible.residuals import Residuals
from hybrid_mpi.methods.flexible.terms import Library
from hybrid_mpi.methods.flexible.whitening import Whitener

# The tests of each template, and their shares of the chance of a false alarm: its line's level; that and its
# contrast; its first two bends; and a smoothing of it.
SHARES = np.array([0.45, 0.2, 0.15, 0.2])
SMOOTHING = -2


def chance_if_clean(residuals: Residuals, library: Library, whitener: Whitener) -> float:
    """A bound on the chance that some template stands out as much on an uncontaminated map."""
    pull = level_pull(residuals, whitener)

    def square(index: int, shape: int) -> float:
        if shape not in library.shapes(index):
            return 0.0
        information = library.by_scale[index, shape] @ residuals.level_roots**2
        return float((library.column(((index, shape),)) @ pull) ** 2 / information)

    squares = np.empty((len(library.templates), len(SHARES)))
    for index, template in enumerate(library.templates):
        probe = template * residuals.contrast_root
        probe -= residuals.nuisances @ probe @ residuals.nuisances
        contrast = (probe @ residuals.contrast) ** 2 / max(probe @ probe, 1e-12 * len(probe))
        line, *bends, smooth = (square(index, shape) for shape in (0, 1, 2, SMOOTHING))
        squares[index] = line, line + contrast, sum(bends), smooth
    return min(float((chdtrc([1, 2, 2, 1], squares.max(axis=0)) * len(squares) / SHARES).min()), 1)
