"""A fitted response, and the limits within which it is kept."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.flexible.averaging import Likelihood, Posterior
from hybrid_mpi.methods.flexible.design import Design
from hybrid_mpi.methods.flexible.surface import Surface

LIMITS = np.log([[0.02, 50], [0.05, 5]])  # of the (total, additive) factors, over the median pixel's


@dataclass(frozen=True, eq=False)
class Fit:
    design: Design
    likelihood: Likelihood
    posterior: Posterior
    logarithms: Floats  # (total, additive)
    excess: float  # the corrected map's variance over that of the mocks
    rounds: int
    settled: bool
    surface: Surface | None = None
    relief: Floats | float = 0.0  # the surface's part of the total logarithm


def bounded(logarithms: Floats) -> Floats:
    return (logarithms - np.median(logarithms, axis=1, keepdims=True)).clip(LIMITS[:, :1], LIMITS[:, 1:])
