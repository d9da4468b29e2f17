"""A yardstick, not a method: it is told β, which templates act and any given maps, and fits only ε."""

import numpy as np

from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.methods.base import Correction, InformedMethod
from hybrid_mpi.sky.contamination import Contamination, modulation
from hybrid_mpi.sky.observation import Observation


class Oracle(InformedMethod):
    def clean_knowing(self, observation: Observation, truth: Contamination) -> Correction:
        regression, templates = self.context.regression, self.context.templates
        assert truth.epsilon is not None
        assert truth.beta is not None
        active = (truth.epsilon != 0) | (truth.beta != 0)
        product, given = modulation(truth.beta, templates), np.zeros_like(observation.density)
        if truth.beyond is not None:
            product, given = product * truth.beyond.multiplicative, truth.beyond.additive
        epsilon = regression.fit(regression.project(observation.density / product - given), active)
        return Correction(
            multiplicative=product,
            additive=epsilon @ templates + given,
            active=active,
            epsilon=epsilon,
            beta=truth.beta,
            epsilon_error=regression.errors(active),
            # The true β keeps the factors positive only for the templates that acted, not for noisy ones.
            flags=Flag.DIVERGED if np.min(product) <= 0 else Flag.NONE,
        )


METHOD = Oracle
