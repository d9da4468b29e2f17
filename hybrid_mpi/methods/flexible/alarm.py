"""Whether a map shows any contamination at all."""

import numpy as np
from scipy.special import chdtrc

from hybrid_mpi.methods.flexible.evidence import level_pull
from hybrid_mpi.methods.flexible.residuals import Residuals
from hybrid_mpi.methods.flexible.terms import Library
from hybrid_mpi.methods.flexible.whitening import Whitener

# How the chance of a false alarm is shared: a line's level; its level and contrast; the first two bends.
SHARES = np.array([0.55, 0.25, 0.2])


class Alarm:
    def __init__(self, library: Library, whitener: Whitener) -> None:
        self._library, self._whitener = library, whitener

    def chance(self, residuals: Residuals) -> float:
        """A bound on the chance that some template stands out as much on an uncontaminated map."""
        library = self._library
        pull = level_pull(residuals, self._whitener)
        chances = np.ones((len(library.templates), 3))
        for index, template in enumerate(library.templates):
            shapes = [shape for shape in (0, 1, 2) if shape in library.shapes(index)]
            values = [template @ pull, *(library.bends[index].project(pull)[:2] if shapes[1:] else ())]
            squares = [
                value**2 / (library.by_scale[index, shape] @ residuals.level_roots**2)
                for shape, value in zip(shapes, values, strict=True)
            ]
            probe = template * residuals.contrast_root
            overlaps = residuals.nuisances @ probe
            probe = probe - overlaps @ residuals.nuisances
            contrast = (probe @ residuals.contrast) ** 2 / max(probe @ probe, 1e-12 * len(probe))
            chances[index] = chdtrc(
                [1, 2, max(len(shapes) - 1, 1)], [squares[0], squares[0] + contrast, sum(squares[1:])]
            )
        return min(float((chances.min(axis=0) * len(chances) / SHARES).min()), 1)
