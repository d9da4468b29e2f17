"""The standard multiplicative cleaning: divide by 1 + ζ·δM. Where that diverges it is flagged, not tamed."""

import numpy as np

from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.methods.base import Correction, Method
from hybrid_mpi.sky.observation import Observation


class Multiplicative(Method):
    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        regression = self.context.regression
        active, zeta = regression.detect(observation.density, self.context.n_sigma)
        divisor = 1 + zeta @ self.context.templates
        return Correction(
            multiplicative=divisor,
            additive=np.zeros_like(divisor),
            active=active,
            zeta=zeta,
            beta=zeta,
            beta_error=regression.errors(active),
            flags=Flag.DIVERGED if divisor.min() <= 0 else Flag.NONE,
        )


METHOD = Multiplicative
