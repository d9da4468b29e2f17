"""Tests a map for contamination, and if it has any, fits its shape."""

import numpy as np
from pydantic import Field
from scipy.special import chdtrc

from hybrid_mpi.common.arrays import Floats, keep_freed_arrays
from hybrid_mpi.common.quantities import Flag, Quantity
from hybrid_mpi.common.resources import Demand
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.flexible.correction import (
    CorrectionMaps,
    linear_part,
    mean_variance,
    responses,
    split_significance,
)
from hybrid_mpi.methods.flexible.likelihood import level_pull
from hybrid_mpi.methods.flexible.residuals import MapResiduals, ResidualEstimator
from hybrid_mpi.methods.flexible.solver import LIMITS, WORSE, ResponseSolver
from hybrid_mpi.methods.flexible.terms import TermLibrary
from hybrid_mpi.methods.flexible.whitening import Whitener
from hybrid_mpi.methods.log_density import DIAGNOSTICS, SPLIT_SIGMA
from hybrid_mpi.sky.observation import Observation

FORMAL_MOCKS = 2  # what the formal variances are worth, beside the mocks


class FlexibleOptions(Frozen):
    false_alarm: float = Field(0.03, gt=0, le=1)
    """At most about this share of uncontaminated maps is altered."""
    sweeps: int = Field(150, ge=50, le=10_000)
    """The number of the Gibbs sampler's sweeps in the final average."""


class Flexible(Method):
    Options = FlexibleOptions
    options: FlexibleOptions
    slow_imports = ("numba",)
    stored_diagnostics = (
        *DIAGNOSTICS,
        Quantity("terms", "how many terms act, on average over the models"),
        Quantity("surface_rms", "the rms of the Gaussian process in the correction; 0 if it has none"),
    )

    def __init__(self, context: Context, options: FlexibleOptions) -> None:
        super().__init__(context, options)
        self._estimator = ResidualEstimator(context)
        self._library = TermLibrary(context, self._estimator.whitener)
        self._mean_variance = mean_variance(context)
        self._solver = ResponseSolver(context.footprint, self._estimator, self._library)

    def demand(self, options: FlexibleOptions, active: int) -> Demand:
        visits = options.sweeps * len(self.context.templates)
        return Demand(3.5e-5 * visits, 8 * 5 * visits)

    def null_statistic(self, observation: Observation) -> Floats:
        if self._is_blank(observation):
            return np.ones(len(self._estimator.variances))
        return self._estimator.levels(observation, np.zeros((2, len(observation.density)))).variances

    def calibrate(self, statistics: Floats) -> None:
        """One factor on the variance of each scale."""
        self._estimator.variances = (statistics.sum(axis=0) + FORMAL_MOCKS) / (len(statistics) + FORMAL_MOCKS)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        if self._is_blank(observation):
            return self._unchanged()
        raw = self._estimator(observation, np.zeros((2, len(observation.density))))
        if chance_if_clean(raw, self._library, self._estimator.whitener) > self.options.false_alarm:
            return self._unchanged()
        keep_freed_arrays()  # fresh pages would take a tenth of the fit's time
        fit = self._solver.solve(observation, raw, self.options.sweeps, rng)
        if not fit.excess < WORSE * raw.excess:
            return self._unchanged(Flag.NOT_CONVERGED)

        context = self.context
        maps = CorrectionMaps(context, observation, fit, self._mean_variance)
        part = linear_part(fit, self._library)
        split = split_significance(fit)
        raised = {
            Flag.NOT_CONVERGED: not fit.settled,
            Flag.AT_FLOOR: bool((fit.logarithms == LIMITS[:, :1]).any()),
            Flag.SPLIT_UNKNOWN: split < SPLIT_SIGMA,
        }
        return Correction(
            *maps.best,
            active=part.active,
            zeta=context.regression.fit(context.regression.project(observation.density), part.active),
            epsilon=maps.mean * part.epsilon,
            beta=part.beta,
            epsilon_error=maps.mean * part.epsilon_error,
            beta_error=part.beta_error,
            flags=Flag(sum(flag for flag, holds in raised.items() if holds)),
            diagnostics={
                "split_sigma": split,
                "variance_excess": fit.excess,
                "rounds": fit.rounds,
                "surface_rms": float(np.std(fit.surface_map)),
                "terms": float(fit.posterior.acting.sum()),
            },
            responses=responses(fit, self._library),
            redraw=maps.redraw,
        )

    def _is_blank(self, observation: Observation) -> bool:
        """Empty or flat."""
        return bool(self.context.footprint.mean(observation.density) <= 0 or np.ptp(observation.density) == 0)

    def _unchanged(self, flags: Flag = Flag.NONE) -> Correction:
        size, pixels = self.context.templates.shape
        return Correction(
            multiplicative=np.ones(pixels),
            additive=np.zeros(pixels),
            active=np.zeros(size, bool),
            zeta=np.zeros(size),
            epsilon=np.zeros(size),
            beta=np.zeros(size),
            epsilon_error=np.full(size, np.nan),
            beta_error=np.full(size, np.nan),
            flags=flags,
        )


# The tests of each template, and their shares of the chance of a false alarm: its line's level; that and its
# contrast; its first two bends; and a smoothing of it.
SHARES = np.array([0.45, 0.2, 0.15, 0.2])
SMOOTHING = -2


def chance_if_clean(residuals: MapResiduals, library: TermLibrary, whitener: Whitener) -> float:
    """A bound on the chance that some template stands out as much on an uncontaminated map."""
    pull = level_pull(residuals, whitener)

    def square(index: int, shape: int) -> float:
        if shape not in library.shapes(index):
            return 0.0
        information = library.by_scale[index, shape] @ residuals.level_roots**2
        return float((library.column(((index, shape),)) @ pull) ** 2 / information)

    squares = np.empty((len(library.templates), len(SHARES)))
    for index, template in enumerate(library.templates):
        probe = template * residuals.contrast_root
        probe -= residuals.nuisances @ probe @ residuals.nuisances
        contrast = (probe @ residuals.contrast) ** 2 / max(probe @ probe, 1e-12 * len(probe))
        line, *bends, smooth = (square(index, shape) for shape in (0, 1, 2, SMOOTHING))
        squares[index] = line, line + contrast, sum(bends), smooth
    return min(float((chdtrc([1, 2, 2, 1], squares.max(axis=0)) * len(squares) / SHARES).min()), 1)
