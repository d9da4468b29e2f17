"""The ways in which a response to one quantity can depart from a line, from the smoothest on."""

import numpy as np
from scipy.linalg import eigh

from hybrid_mpi.common.arrays import Floats

BINS = 1024
KNOTS = 28
EMPTY = 1e-7  # a shape that the pixels see so little of, for its roughness, is no shape


class Bends:
    """Up to `most` curves, orthonormal over the pixels and orthogonal to a line: a Demmler-Reinsch basis.

    A quantity with n distinct values has at most n − 2. Curves are tables over `grid`, read at `bins`.
    """

    def __init__(self, values: Floats, weights: Floats, most: int) -> None:
        warped = np.arcsinh(values)
        low, span = warped.min(), max(float(np.ptp(warped)), 1e-12)
        self.bins = ((warped - low) * ((BINS - 1) / span) + 0.5).astype(np.int16)
        self.grid = np.sinh(low + span * np.linspace(0, 1, BINS))
        mass = np.bincount(self.bins, weights, BINS)
        # Knots follow the pixels and the range in equal parts.
        progress = np.cumsum(mass) + np.linspace(0, 1, BINS)
        inner = np.searchsorted(progress, np.linspace(0, 2, KNOTS)[1:-1])
        knots = self.grid[np.unique([0, *inner.clip(max=BINS - 1), BINS - 1])]
        hats = np.array([np.interp(self.grid, knots, row) for row in np.eye(len(knots))])
        gaps = np.diff(knots)
        turns = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
        roughness = turns.T @ (turns / ((gaps[1:] + gaps[:-1]) / 2)[:, None])
        overlap = (hats * mass) @ hats.T
        seen, shapes = eigh(overlap, overlap + 1e-3 * roughness)
        seen, shapes = seen[::-1][2 : 2 + most], shapes.T[::-1][2 : 2 + most]
        kept = seen > EMPTY
        self.curves: Floats = shapes[kept] @ hats / np.sqrt(seen[kept])[:, None]
        # LAPACK's choice of sign must not reach the results.
        self.curves *= np.where(self.curves[:, -1:] < 0, -1, 1)

    def __len__(self) -> int:
        return len(self.curves)

    def project(self, values: Floats) -> Floats:
        """Each curve's product with a map."""
        return self.curves @ np.bincount(self.bins, values, BINS)
