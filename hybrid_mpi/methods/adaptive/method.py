"""Tests a map for contamination, then refines ε and β until the corrected map shows none."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.resources import Demand
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.adaptive.averaging import LinearPosterior
from hybrid_mpi.methods.adaptive.misfit import Misfit
from hybrid_mpi.methods.adaptive.solver import LinearFit, LinearSolver
from hybrid_mpi.methods.adaptive.statistics import Equations, Statistics
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.log_density import DIAGNOSTICS, SPLIT_SIGMA
from hybrid_mpi.sky.contamination import modulation
from hybrid_mpi.sky.observation import Observation

FORMAL_MOCKS = 20  # what the formal variances are worth, beside the mocks


class AdaptiveOptions(Frozen):
    false_alarm: float = Field(0.03, gt=0, le=1)
    """At most about this share of uncontaminated maps is altered."""
    sweeps: int = Field(600, ge=50, le=100_000)
    """The number of the Gibbs sampler's sweeps in the final average."""


class Adaptive(Method):
    Options = AdaptiveOptions
    options: AdaptiveOptions
    slow_imports = ("numba",)
    mended_versions = (1,)
    version = 2
    stored_diagnostics = DIAGNOSTICS

    def __init__(self, context: Context, options: AdaptiveOptions) -> None:
        super().__init__(context, options)
        self._size = len(context.templates)
        self._equations = Equations(context)
        self._solver = LinearSolver(context, self._equations)
        self._misfit = Misfit(context, self._solver.limits[:, self._size :])
        self._inflation = np.ones(2 * self._size)

    def demand(self, options: AdaptiveOptions, active: int) -> Demand:
        visits = options.sweeps * self._size
        return Demand(visits * (1.3e-6 + 3e-8 * self._size), 8 * 7 * visits)

    def null_statistic(self, observation: Observation) -> Floats:
        statistics = self._uncorrected(observation)
        return np.ones(2 * self._size) if statistics is None else statistics.squares

    def calibrate(self, statistics: Floats) -> None:
        """One factor on the variances of the levels, and one on those of the contrasts."""
        totals = statistics.reshape(-1, 2, self._size).mean(axis=2).sum(axis=0)
        self._inflation = np.repeat((totals + FORMAL_MOCKS) / (len(statistics) + FORMAL_MOCKS), self._size)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        statistics = self._uncorrected(observation)
        if statistics is None or self._chance(statistics) > self.options.false_alarm:
            return self._correction(observation, np.zeros(self._size, bool))

        fit, active, posterior = self._fit(observation, statistics, rng)
        misfit, unit = self._misfit, observation.divided_by(self.context.footprint.mean(observation.density))
        better = misfit.better_split(unit, posterior.mean, fit.trials)
        if better is not None or misfit.leaves_trend(unit, posterior.mean):
            again = self._fit(observation, statistics, rng, posterior.mean if better is None else better)
            if misfit.variance(unit, again[2].mean) < misfit.variance(unit, posterior.mean):
                fit, active, posterior = again
        if not active.any():
            return self._correction(observation, active)
        # Contrasts that asked for a split which the map rules out cannot vouch for another.
        split = fit.likelihood.split_significance(posterior.mean, active) if better is None else 0.0
        raised = {
            Flag.NOT_CONVERGED: not fit.settled,
            Flag.AT_FLOOR: posterior.limited,
            Flag.SPLIT_UNKNOWN: split < SPLIT_SIGMA,
        }
        return replace(
            self._correction(observation, active, posterior),
            flags=Flag(sum(flag for flag, holds in raised.items() if holds)),
            diagnostics={"split_sigma": split, "variance_excess": fit.excess, "rounds": fit.rounds},
        )

    def _fit(
        self,
        observation: Observation,
        statistics: Statistics,
        rng: np.random.Generator,
        held: Floats | None = None,
    ) -> tuple[LinearFit, Booleans, LinearPosterior]:
        """The rounds, the selected templates and their amplitudes; with the split of `held`, if given."""
        sweeps, limits, every = self.options.sweeps, self._solver.limits, np.ones(self._size, bool)
        fit = self._solver.solve(observation, statistics, self._inflation, sweeps // 5, rng, held)
        likelihood = fit.likelihood.with_split_of(held)
        whole = likelihood.average_within(limits, every, fit.kinds, sweeps, rng)
        active = likelihood.select(whole)
        if not active.any():
            return fit, active, replace(whole, mean=np.zeros_like(whole.mean))
        posterior = likelihood.average_within(limits, active, whole.kinds, sweeps, rng)
        # The errors keep the doubt about the templates that were left out, and about a split that was held.
        if held is not None:
            whole = fit.likelihood.average_within(limits, every, whole.kinds, sweeps, rng)
        return fit, active, replace(posterior, error=np.hypot(whole.error, whole.mean - posterior.mean))

    def _uncorrected(self, observation: Observation) -> Statistics | None:
        """None for a map that is empty or flat."""
        if self.context.footprint.mean(observation.density) <= 0 or np.ptp(observation.density) == 0:
            return None
        return self._equations(observation, np.zeros(2 * self._size))

    def _chance(self, statistics: Statistics) -> float:
        """A bound on the chance that some template stands out as much on a clean map: χ² of two degrees."""
        chi2 = (statistics.squares / self._inflation).reshape(2, -1).sum(axis=0)
        return min(self._size * float(np.exp(-chi2.max() / 2)), 1)

    def _correction(
        self, observation: Observation, active: Booleans, posterior: LinearPosterior | None = None
    ) -> Correction:
        regression, templates = self.context.regression, self.context.templates
        found = np.zeros(4 * self._size) if posterior is None else np.append(posterior.mean, posterior.error)
        epsilon, beta, epsilon_error, beta_error = found.reshape(4, -1)
        # The equations measure ε in units of the map's own mean.
        mean = self.context.footprint.mean(observation.density)
        return Correction(
            multiplicative=modulation(beta, templates),
            additive=mean * epsilon @ templates,
            active=active,
            zeta=regression.fit(regression.project(observation.density), active),
            epsilon=mean * epsilon,
            beta=beta,
            epsilon_error=np.where(active, mean * epsilon_error, np.nan),
            beta_error=np.where(active, beta_error, np.nan),
        )
