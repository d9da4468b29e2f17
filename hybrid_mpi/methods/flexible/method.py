"""Tests a map for contamination, and if it has any, fits its shape."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.special import chdtrc

from hybrid_mpi.common.arrays import Floats, keep_freed_arrays
from hybrid_mpi.common.quantities import Flag, Quantity
from hybrid_mpi.common.resources import Demand
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.correction import (
    CorrectionMaps,
    LinearPart,
    linear_part,
    mean_variance,
    responses,
    split_significance,
)
from hybrid_mpi.methods.flexible.likelihood import level_pull
from hybrid_mpi.methods.flexible.pixel_fit import refinement
from hybrid_mpi.methods.flexible.residuals import MapResiduals, ResidualEstimator
from hybrid_mpi.methods.flexible.resolution import cell_nside
from hybrid_mpi.methods.flexible.solver import ResponseFit, ResponseSolver
from hybrid_mpi.methods.flexible.terms import TermLibrary
from hybrid_mpi.methods.flexible.whitening import Whitener
from hybrid_mpi.methods.flexible.within_cells import CellRegression, WithinCells
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import Observation, observe
from hybrid_mpi.sky.streams import stream

FORMAL_NUMBERS = 20  # beside those of the mocks, a formal variance counts as so many measured numbers


class FlexibleOptions(Frozen):
    false_alarm: float = Field(0.03, gt=0, le=1)
    """At most about this share of uncontaminated maps is altered."""
    sweeps: int = Field(150, ge=50, le=10_000)
    """The number of the Gibbs sampler's sweeps in the final average."""


class ResponseMethod(Method):
    """What `flexible` and `adaptive` share. The fit is made on the pixels of `fitted`."""

    options: FlexibleOptions
    slow_imports = ("numba",)
    stored_diagnostics: ClassVar[tuple[Quantity, ...]] = (
        Quantity("split_sigma", "by how many σ the map tells additive from multiplicative"),
        Quantity("variance_excess", "the corrected map's variance over that of the mocks"),
        Quantity("rounds", "how often the map was corrected and measured again"),
    )

    def __init__(
        self,
        context: Context,
        options: FlexibleOptions,
        fitted: Context,
        paper_model: bool,
        sample: Floats | None = None,
    ) -> None:
        super().__init__(context, options)
        self._fitted, self._estimator = fitted, ResidualEstimator(fitted)
        shaped = 0 if paper_model else len(context.templates) - context.regional_terms
        self._library = TermLibrary(fitted, self._estimator.whitener, shaped, sample)
        self._solver = ResponseSolver(fitted.footprint, self._estimator, self._library, paper_model)

    def demand(self, options: FlexibleOptions, active: int) -> Demand:
        visits = options.sweeps * len(self.context.templates)
        return Demand(3.5e-5 * visits, 8 * 5 * visits)

    def null_statistic(self, observation: Observation) -> Floats:
        """The variance of each scale's numbers, and then that of the contrast."""
        if self._is_blank(observation):
            return np.ones(len(self._estimator.variances) + 1)
        residuals = self._estimator(observation, np.zeros((2, len(observation.density))))
        contrast = (
            residuals.contrast_squares(self._fitted.templates).mean() * self._estimator.contrast_variance
        )
        return np.append(residuals.variances, contrast)

    def calibrate(self, statistics: Floats) -> None:
        # Templates are correlated, so each gives less than one independent number.
        counts = np.append(self._estimator.whitener.sizes, len(self._fitted.templates) / 2)
        formal = FORMAL_NUMBERS / counts
        *variances, contrast = (statistics.sum(axis=0) + formal) / (len(statistics) + formal)
        self._estimator.variances, self._estimator.contrast_variance = np.array(variances), contrast

    def _is_blank(self, observation: Observation) -> bool:
        """Whether the map is empty or flat."""
        return bool(self._fitted.footprint.mean(observation.density) <= 0 or np.ptp(observation.density) == 0)

    def _fit(
        self,
        observation: Observation,
        false_alarm: float,
        rng: np.random.Generator,
        held: float | None = None,
        pixels: CellRegression | None = None,
    ) -> ResponseFit | Flag:
        """The fit; or, for a map that is to be left as it is, its flags. The additive share may be `held`."""
        if self._is_blank(observation):
            return Flag.NONE
        raw = self._estimator(observation, np.zeros((2, len(observation.density))))
        if chance_if_clean(raw, self._library, self._estimator.whitener) > false_alarm:
            return Flag.NONE
        keep_freed_arrays()  # fresh pages would take a tenth of the fit's time
        fit = self._solver.solve(observation, raw, self.options.sweeps, rng, held, pixels)
        return fit if fit.excess < tuning.WORSE * raw.excess else Flag.NOT_CONVERGED

    def _correction(
        self,
        observation: Observation,
        maps: tuple[Floats, Floats],
        fit: ResponseFit,
        part: LinearPart,
        mean: float,
        flags: Flag,
    ) -> Correction:
        """Assemble the method's result from the fit and its maps.

        `mean` is the corrected map's, which is the unit of the fit's ε.
        """
        regression, zeta = self.context.regression, None
        if not self.context.for_weights:
            zeta = regression.fit(regression.project(observation.density), part.active)
        split = 0.0 if flags & Flag.SPLIT_UNKNOWN else split_significance(fit)
        flags |= Flag.NONE if fit.settled else Flag.NOT_CONVERGED
        return Correction(
            *maps,
            active=part.active,
            zeta=zeta,
            epsilon=mean * part.epsilon,
            beta=part.beta,
            epsilon_error=mean * part.epsilon_error,
            beta_error=part.beta_error,
            flags=flags | (Flag.SPLIT_UNKNOWN if split < tuning.SPLIT_SIGMA else Flag.NONE),
            diagnostics={"split_sigma": split, "variance_excess": fit.excess, "rounds": fit.rounds},
        )

    def _unchanged(self, flags: Flag) -> Correction:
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


class Flexible(ResponseMethod):
    Options = FlexibleOptions
    mended_versions = (2,)
    version = 3
    bins_large_maps = True
    stored_diagnostics = (
        *ResponseMethod.stored_diagnostics,
        Quantity("terms", "how many terms act, on average over the models"),
        Quantity("surface_rms", "the rms of the Gaussian processes in the correction; 0 if it has none"),
    )

    def __init__(self, context: Context, options: FlexibleOptions) -> None:
        nside = cell_nside(context)
        self._cells = WithinCells(context, nside) if nside < context.footprint.nside else None
        fitted = self._cells.context if self._cells else context
        super().__init__(
            context, options, fitted, paper_model=False, sample=self._cells.sample() if self._cells else None
        )
        self._mean_variance = mean_variance(fitted)
        if context.binned_spectrum is not None:
            field = LognormalField(fitted.transforms, fitted.spectrum)
            streams = (stream(context.seed, "binned null", mock) for mock in range(tuning.LARGE_MAP_MOCKS))
            mocks = (observe(field.draw(rng), fitted.footprint, fitted.mean_count, rng) for rng in streams)
            super().calibrate(np.array(list(map(super().null_statistic, mocks))))

    def calibrate(self, statistics: Floats) -> None:
        if self.context.binned_spectrum is None:
            super().calibrate(statistics)

    def null_statistic(self, observation: Observation) -> Floats:
        if self.context.binned_spectrum is not None:
            return np.empty(0)
        return super().null_statistic(self._cells.grid.coarsened(observation) if self._cells else observation)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        cells, density, false_alarm = self._cells, observation.density, self.options.false_alarm
        seen = cells.grid.coarsened(observation) if cells else observation
        if self._is_blank(seen):
            return self._unchanged(Flag.NONE)
        regression = CellRegression(cells, observation) if cells else None
        pixels = regression if cells and cells.uneven else None
        share = tuning.FINE_ALARM if pixels and false_alarm < 1 else 0
        fit = self._fit(seen, (1 - share) * false_alarm, rng, pixels=pixels)
        if fit is Flag.NONE and pixels and pixels.stands_out(self._library, share * false_alarm):
            fit = self._fit(seen, 1.0, rng, pixels=pixels)
        if isinstance(fit, Flag):
            return self._unchanged(fit)

        part, refined = linear_part(fit, self._library), None
        if regression:
            refined = refinement(regression, fit.fine, fit.posterior, fit.logarithms, part.beta)
        maps = CorrectionMaps(
            self._fitted, fit, self._mean_variance, self.context.footprint, density, seen.density, refined
        )
        correction = self._correction(observation, maps.best, fit, part, maps.mean, maps.flags)
        own = {"surface_rms": float(np.std(fit.surface_map)), "terms": float(fit.posterior.acting.sum())}
        curves, diagnostics = responses(fit, self._library), {**correction.diagnostics, **own}
        return replace(correction, diagnostics=diagnostics, responses=curves, redraw=maps.redraw)


def chance_if_clean(residuals: MapResiduals, library: TermLibrary, whitener: Whitener) -> float:
    """A bound on the chance that some template stands out as much on an uncontaminated map."""
    pull = level_pull(residuals, whitener)

    def square(index: int, shape: int) -> float:
        if shape not in library.shapes(index):
            return 0.0
        information = library.by_scale[index, shape] @ residuals.level_roots**2
        return float((library.column(((index, shape),)) @ pull) ** 2 / information)

    squares = np.empty((len(library.templates), len(tuning.ALARM_SHARES)))
    for index, contrast in enumerate(residuals.contrast_squares(library.templates)):
        line, *bends, smooth = (square(index, shape) for shape in (0, 1, 2, -tuning.ALARM_SMOOTHING))
        squares[index] = line, line + contrast, sum(bends), smooth
    tests = slice(None if library.shaped else 2)
    chances = (chdtrc([1, 2, 2, 1], squares.max(axis=0)) / tuning.ALARM_SHARES)[tests] * tuning.ALARM_SHARES[
        tests
    ].sum()
    return min(float(chances.min()) * len(squares), 1)
