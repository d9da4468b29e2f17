"""Corrects a map and measures it again, until the next step is within the errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.methods.adaptive.averaging import IDLE, LinearLikelihood
from hybrid_mpi.methods.adaptive.statistics import Equations, Statistics
from hybrid_mpi.methods.base import Context
from hybrid_mpi.sky.contamination import beta_limits, modulation
from hybrid_mpi.sky.observation import Observation

FACTOR_FLOOR = 0.05
DOMINANT = 1.2  # a map with this much more variance than the sky gets a rough correction first
MAX_ROUNDS = 20
FULL_STEPS = 4  # later rounds go half the way, which ends a see-saw
SETTLED = 4.0  # the χ² of a step after which the map need not be measured again


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The last round; or, if none settled, the one whose map had the least `excess` variance."""

    likelihood: LinearLikelihood
    kinds: Integers
    excess: float
    rounds: int
    settled: bool
    trials: list[Floats]  # the amplitudes of every round


class LinearSolver:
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
    ) -> LinearFit:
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
            fits.append(LinearFit(likelihood, kinds, statistics.excess, rounds, settled, trials))
            if settled:
                return fits[-1]
            amplitudes = amplitudes + (step if rounds <= FULL_STEPS else step / 2)
        return replace(min(reversed(fits), key=lambda fit: fit.excess), rounds=MAX_ROUNDS)


START_SAMPLE = 5000  # pixels, at least
BETA_PRIOR = 0.1
MAX_STEPS = 15


def rough_amplitudes(
    density: Floats, templates: Floats, coverage: Floats, limits: tuple[Floats, Floats]
) -> Floats:
    """The likeliest ε and β if the corrected pixels are independent and Gaussian; β within `limits`."""
    size = len(templates)
    sample = slice(None, None, max(len(density) // max(START_SAMPLE, 50 * size), 1))
    templates, root = templates[:, sample], np.sqrt(coverage[sample])
    weighted = root * density[sample]
    design = np.vstack([templates, np.ones_like(root)]) * root
    fit = np.linalg.pinv(design @ design.T, hermitian=True) @ design

    def unexplained(values: Floats) -> Floats:
        return values - values @ fit.T @ design

    def divided(beta: Floats) -> Floats:
        # Over its geometric mean, the product leaves a Jacobian of 1.
        product = modulation(beta, templates)
        return weighted / product * np.exp(np.log(product).mean())

    scale = max(float(unexplained(weighted).std()), 1e-12)

    def residuals(beta: Floats) -> Floats:
        return np.append(unexplained(divided(beta)) / scale, beta / BETA_PRIOR)

    def slopes(beta: Floats) -> Floats:
        ratio = templates / (1 + beta[:, None] * templates)
        change = (ratio.mean(axis=1, keepdims=True) - ratio) * divided(beta)
        return np.vstack([unexplained(change).T / scale, np.eye(size) / BETA_PRIOR])

    beta = least_squares(residuals, np.zeros(size), slopes, limits, ftol=1e-3, max_nfev=MAX_STEPS).x
    return np.append(fit[:-1] @ (weighted / modulation(beta, templates)), beta)
