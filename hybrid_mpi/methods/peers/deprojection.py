"""Mode deprojection as in NaMaster: every template is projected out, and the spectrum's bias is corrected."""

from typing import Any

import numpy as np

from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.peers.projection import Projection
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.removal import Removal


class Deprojection(Method):
    def __init__(self, context: Context, options: Any) -> None:
        super().__init__(context, options)
        # NaMaster fits masked templates to the masked map.
        self._projection = Projection.of(context, context.footprint.coverage**2)
        self.removal = Removal(context.templates, self._projection.filters)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        zeta = self._projection.filters @ observation.density
        return Correction(
            multiplicative=np.ones_like(observation.density),
            additive=zeta @ self.context.templates,
            active=np.ones(len(zeta), bool),
            zeta=zeta,
            epsilon=zeta,
            epsilon_error=self._projection.errors,
            spectrum_bias=self._projection.bias,
        )


METHOD = Deprojection
