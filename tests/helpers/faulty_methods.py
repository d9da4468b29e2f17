"""Controls: each has a fault that the shared method tests must catch."""

import numpy as np

from hybrid_mpi import Correction, Method


class Greedy(Method):
    """Takes half of the structure for systematics."""

    def clean(self, observation, rng):
        return Correction(np.ones_like(observation.density), (observation.density - 1) / 2)


class Remembering(Method):
    calls = 0

    def clean(self, observation, rng):
        self.calls += 1
        return Correction(np.full_like(observation.density, self.calls), np.zeros_like(observation.density))


class Unseeded(Method):
    def clean(self, observation, rng):
        jitter = np.random.default_rng().normal(size=len(observation.density))
        return Correction(np.ones_like(jitter), jitter)


class Prying(Method):
    def clean(self, observation, rng):
        self.context.templates[0] *= 2
        return Correction(np.ones_like(observation.density), np.zeros_like(observation.density))
