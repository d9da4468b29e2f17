"""A yardstick, not a method: it is told β and which templates act, and fits only ε."""

import numpy as np

from hybrid_mpi.common.flags import Flag
from hybrid_mpi.methods.base import Correction, InformedMethod
from hybrid_mpi.sky.contamination import modulation
from hybrid_mpi.sky.observation import Observation, Truth


class Oracle(InformedMethod):
    def clean_knowing(self, observation: Observation, truth: Truth) -> Correction:
        regression, templates = self.context.regression, self.context.templates
        active = (truth.epsilon != 0) | (truth.beta != 0)
        product = modulation(truth.beta, templates)
        epsilon = regression.fit(regression.project(observation.density / product), active)
        return Correction(
            multiplicative=product,
            additive=epsilon @ templates,
            active=active,
            epsilon=epsilon,
            beta=truth.beta,
            epsilon_error=regression.errors(active),
            # The true β keeps the factors positive only for the templates that acted, not for noisy ones.
            flags=Flag.DIVERGED if np.min(product) <= 0 else Flag.NONE,
        )


METHOD = Oracle
