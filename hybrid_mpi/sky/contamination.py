"""The paper's model: n_obs/n̄ = (1 + δ + ε·δM) Π(1 + β_i δM_i)."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import Footprint


def modulation(beta: Floats, templates: Floats) -> Floats:
    """Π(1 + β_i δM_i)."""
    product = np.ones(templates.shape[1])
    for index in np.flatnonzero(beta):
        product *= 1 + beta[index] * templates[index]
    return product


def beta_limits(templates: Floats, floor: float = 0.0) -> tuple[Floats, Floats]:
    """For each template, the lowest and highest β that keep 1 + β δM above `floor`."""
    return (floor - 1) / templates.max(axis=1), (floor - 1) / templates.min(axis=1)


def curved(templates: Floats, curvature: float, footprint: Footprint) -> Floats:
    """The non-linear response δM + curvature·δM², less its mean."""
    return footprint.centre(templates + curvature * templates**2) if curvature else templates
