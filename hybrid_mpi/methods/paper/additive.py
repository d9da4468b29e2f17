"""The standard additive cleaning: subtract ζ·δM of the active templates."""

import numpy as np

from hybrid_mpi.methods.base import Correction, Method
from hybrid_mpi.sky.observation import Observation


class Additive(Method):
    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        regression = self.context.regression
        active, zeta = regression.detect(observation.density, self.context.n_sigma)
        return Correction(
            multiplicative=np.ones_like(observation.density),
            additive=zeta @ self.context.templates,
            active=active,
            zeta=zeta,
            epsilon=zeta,
            epsilon_error=regression.errors(active),
        )


METHOD = Additive
