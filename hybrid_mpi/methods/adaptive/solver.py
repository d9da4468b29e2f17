"""Corrects a map and measures it again, until the next step is within the errors."""

from dataclasses import dataclass, replace

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.methods.adaptive.averaging import Likelihood
from hybrid_mpi.methods.adaptive.equations import Equations
from hybrid_mpi.methods.adaptive.gibbs import IDLE
from hybrid_mpi.methods.adaptive.start import rough_amplitudes
from hybrid_mpi.methods.adaptive.statistics import Statistics
from hybrid_mpi.methods.base import Context
from hybrid_mpi.sky.contamination import beta_limits
from hybrid_mpi.sky.observation import Observation

FACTOR_FLOOR = 0.05
DOMINANT = 1.2  # a map with this much more variance than the sky gets a rough correction first
MAX_ROUNDS = 20
FULL_STEPS = 4  # later rounds go half the way, which ends a see-saw
SETTLED = 4.0  # the χ² of a step after which the map need not be measured again


@dataclass(frozen=True, eq=False)
class Fit:
    """The last round; or, if none settled, the one whose map had the least `excess` variance."""

    likelihood: Likelihood
    kinds: Integers
    excess: float
    rounds: int
    settled: bool
    trials: list[Floats]  # the amplitudes of every round


class Solver:
    """`limits` holds the lowest and the highest amplitudes that keep every factor above the floor."""

    def __init__(self, context: Context, equations: Equations) -> None:
        self._footprint, self._templates, self._equations = context.footprint, context.templates, equations
        self._beta_limits = beta_limits(context.templates, FACTOR_FLOOR)
        unlimited = np.outer([-np.inf, np.inf], np.ones(len(context.templates)))
        self.limits = np.hstack([unlimited, self._beta_limits])

    def solve(
        self,
        observation: Observation,
        statistics: Statistics,
        inflation: Floats,
        sweeps: int,
        rng: np.random.Generator,
        held: Floats | None = None,
    ) -> Fit:
        """`statistics` are those of the uncorrected map. A `held` start keeps its split."""
        footprint, size = self._footprint, len(self._templates)
        amplitudes: Floats = np.zeros(2 * size)
        kinds: Integers = np.full(size, IDLE)
        if held is not None:
            amplitudes = held
        elif statistics.excess > DOMINANT:
            density = observation.density / footprint.mean(observation.density)
            amplitudes = rough_amplitudes(density, self._templates, footprint.coverage, self._beta_limits)
        fits, trials = [], []
        for rounds in range(1, MAX_ROUNDS + 1):
            if amplitudes.any():
                statistics = self._equations(observation, amplitudes)
            likelihood = statistics.likelihood(amplitudes, inflation)
            steering = likelihood.with_split_of(held)
            posterior = steering.average_within(self.limits, np.ones(size, bool), kinds, sweeps, rng)
            step, kinds = posterior.mean - amplitudes, posterior.kinds
            settled = bool(step @ steering.precision @ step < SETTLED)
            trials.append(amplitudes)
            fits.append(Fit(likelihood, kinds, statistics.excess, rounds, settled, trials))
            if settled:
                return fits[-1]
            amplitudes = amplitudes + (step if rounds <= FULL_STEPS else step / 2)
        return replace(min(reversed(fits), key=lambda fit: fit.excess), rounds=MAX_ROUNDS)
