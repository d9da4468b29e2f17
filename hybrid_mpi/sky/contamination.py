"""Contamination, and the paper's model of it: n_obs/n̄ = (1 + δ + ε·δM) Π(1 + β_i δM_i)."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import Footprint


@dataclass(frozen=True, eq=False)
class Contamination:
    """n_obs/n̄ = (1 + δ + `additive`) × `multiplicative`, and the parameters behind the two, if any."""

    multiplicative: Floats
    additive: Floats
    epsilon: Floats | None = None  # one number a template
    beta: Floats | None = None
    beyond: "Contamination | None" = None  # the part of the two maps that is not made from ε and β

    def applied_to(self, sky: Floats) -> Floats:
        return (sky + self.additive) * self.multiplicative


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
