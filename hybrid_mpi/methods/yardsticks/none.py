"""No cleaning: what the systematics do by themselves."""

import numpy as np

from hybrid_mpi.methods.base import Correction, Method
from hybrid_mpi.sky.observation import Observation


class Uncorrected(Method):
    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        return Correction(np.ones_like(observation.density), np.zeros_like(observation.density))


METHOD = Uncorrected
