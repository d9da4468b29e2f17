"""A method's fit of an observed map, the corrected maps, and the contamination that mocks are then given."""

import operator
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from typing import Any

import numpy as np

from hybrid_mpi.cleaning.surveys import ObservedShell
from hybrid_mpi.common.arrays import Booleans, Floats, blocks
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.experiment.dipole_fit import KeptDipole, cleaned_around
from hybrid_mpi.experiment.injection import PLAIN_VIEW, View
from hybrid_mpi.experiment.pipeline import NULL_TRENDS, Pipeline
from hybrid_mpi.experiment.stages import Estimators, cleaned_spectrum
from hybrid_mpi.experiment.trends import Trends
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.sky.contamination import beta_limits, modulation
from hybrid_mpi.sky.dipole import polar
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.prepared import Survey

ABSURD_MEAN_RATIO = 3.0
UNSEEN = -1.6375e30  # HEALPix's mark
FAINTEST = 0.02  # of a typical galaxy's weight: what a lone one has about 3σ from a shell's centre
LOWEST_FACTOR = 0.005
ROUNDING = 1e-9
Caller = Callable[[Callable[[], Correction]], Correction]


@dataclass(frozen=True, eq=False)
class MapFit:
    """One method's fit of one map. Maps and amplitudes are over `observed_mean`, as the method saw them.

    If a `dipole` is fitted, it is divided out of these maps, and `corrected_maps` puts it back.
    """

    method: str
    survey: Survey
    correction: Correction
    active: Booleans  # the templates that the method used, of those that it was offered
    zeta: Floats  # of those, fitted jointly
    observed_mean: float  # these four are counts in a whole pixel
    cleaned_mean: float
    external_mean: float | None
    external_mean_error: float
    dipole: KeptDipole | None = None

    @property
    def observed(self) -> Observation:
        """The map that was fitted. Like `cleaned` it is not kept, to save memory."""
        # With weights alone, only diagnostics read it.
        observed = observed_map(self.survey, np.float32 if self.survey.for_weights else float)
        return observed.divided_by(self.dipole.factor) if self.dipole else observed

    @property
    def cleaned(self) -> Observation:
        """The corrected map."""
        return self.correction.apply(self.observed)

    @property
    def dipole_factor(self) -> Floats | float:
        """What the maps were divided by."""
        return self.dipole.factor if self.dipole else 1.0

    @property
    def mean_count(self) -> float:
        """n̄: the external one, or else the cleaned map's mean."""
        return self.external_mean or self.cleaned_mean

    @property
    def mock_unit(self) -> float:
        """The factor that takes a density from the mocks' n̄ to this map's."""
        return self.cleaned_mean / self.mean_count

    @property
    def before(self) -> Observation:
        """The observed map over the n̄ that it would have without cleaning."""
        return self.observed.divided_by((self.external_mean or self.observed_mean) / self.observed_mean)

    @property
    def after(self) -> Observation:
        """The cleaned map over n̄."""
        return self.cleaned.divided_by(self.mean_count / self.observed_mean)

    def spectrum(self, estimators: Estimators, stage: str) -> Floats:
        """The pseudo-spectrum "before" or "after", less shot noise and any bias that the method states."""
        if stage == "before":
            return estimators.spectra((before := self.before).density, before.noise)
        unit = (self.observed_mean / self.mean_count) ** 2
        return unit * cleaned_spectrum(estimators.spectra, self.cleaned, self.correction)


def _in_blocks(of: Callable[["CorrectedMaps"], Floats]) -> Callable[["CorrectedMaps"], Floats]:
    """Work a whole map out in blocks, so that its formula's other terms are never held whole."""

    @wraps(of)
    def assembled(maps: "CorrectedMaps") -> Floats:
        if maps.part != slice(None):
            return of(maps)
        values = np.empty(maps.footprint.size)
        for part in blocks(len(values)):
            values[part] = of(replace(maps, part=part))
        return values

    return assembled


@dataclass(frozen=True, eq=False)
class CorrectedMaps:
    """A fit's maps on the footprint, NaN where undefined: counts = observed/multiplicative − additive.

    Whatever the cleaned map's mean has above an external n̄ is taken for a uniform contaminant. Each map is
    worked out on request, for the pixels `part`, since a large survey has no room for them all.
    """

    fit: MapFit
    faintest: float  # a pixel with less holds only the far tail of a shell, and counts as empty
    part: slice = field(default_factory=lambda: slice(None))

    @property
    def footprint(self) -> Footprint:
        return self.fit.survey.footprint

    @property
    def multiplicative(self) -> Floats:
        return self.fit.correction.multiplicative[self.part]

    @property
    @_in_blocks
    def additive(self) -> Floats:
        """In counts."""
        fit = self.fit
        added = fit.observed_mean * fit.correction.additive[self.part] * self._dipole
        return self._coverage * (added + (fit.cleaned_mean - fit.mean_count))

    @property
    @_in_blocks
    def counts(self) -> Floats:
        return self._observed / self.multiplicative - self.additive

    @property
    def count_variance(self) -> Floats:
        variance = self.fit.survey.count_variance
        return (self._observed if variance is None else variance[self.part]) / self.multiplicative**2

    @property
    @_in_blocks
    def delta(self) -> Floats:
        return self.counts / (self.fit.mean_count * self._coverage) - 1

    @property
    @_in_blocks
    def weights(self) -> Floats:
        """Corrected over observed counts."""
        return _ratio(self.counts, self._observed, self.faintest)

    @property
    @_in_blocks
    def smooth_weights(self) -> Floats:
        """The same ratio for the expected counts."""
        fit, coverage = self.fit, self._coverage
        expected = fit.mean_count * coverage + coverage * fit.cleaned_mean * (self._dipole - 1)
        return _ratio(expected, self.multiplicative * (expected + self.additive), 0.0)

    @property
    def _observed(self) -> Floats:
        assert self.fit.survey.counts is not None
        return self.fit.survey.counts[self.part]

    @property
    def _coverage(self) -> Floats:
        return self.footprint.coverage[self.part]

    @property
    def _dipole(self) -> Floats | float:
        return self.fit.dipole.factor[self.part] if self.fit.dipole else 1.0

    @property
    def empty(self) -> Booleans:
        return ~(self._observed > self.faintest)

    def full_sky(self, values: Floats) -> Floats:
        return self.footprint.expand(np.where(np.isnan(values), UNSEEN, values), UNSEEN)


@dataclass(frozen=True, eq=False)
class ShellFit:
    """All that is fitted to one shell's map, before any mock is contaminated."""

    shell: ObservedShell
    calibrated: Pipeline  # rank 0's own copy of the shell's
    statistics: Mapping[str, Floats]  # all that was measured on the start-up mocks
    main: MapFit
    maps: CorrectedMaps
    compared: Mapping[str, MapFit | RunError] = field(default_factory=dict)
    # The cleaned pseudo-spectrum without each set of templates; None where the method then fails.
    left_out: Mapping[tuple[str, ...], Floats | None] = field(default_factory=dict)

    @property
    def uncontaminated(self) -> Trends:
        """The trends of the start-up mocks. A fit for the weights alone has none."""
        return Trends(*(self.statistics[name] for name in NULL_TRENDS))


def observed_mean(survey: Survey) -> float:
    assert survey.counts is not None
    return survey.footprint.per_whole_pixel(survey.counts)


def observed_map(survey: Survey, precision: type = float) -> Observation:
    """The survey's counts over their own mean."""
    assert survey.counts is not None
    given = survey.counts, survey.footprint, observed_mean(survey), survey.count_variance
    return Observation.from_counts(*given, dtype=precision)


def check_mean_count(external: float | None, survey: Survey) -> None:
    observed = observed_mean(survey)
    if external is not None and not 1 / ABSURD_MEAN_RATIO < observed / external < ABSURD_MEAN_RATIO:
        raise InputError(
            f"clean.mean_count: is {external:.4g}, but the map has {observed:.4g} galaxies a pixel. Give n̄ "
            f"for one whole pixel at Nside {survey.footprint.nside}, with the weights that the counts have."
        )


def fit_map(pipeline: Pipeline, name: str, view: View = PLAIN_VIEW, call: Caller = operator.call) -> MapFit:
    """Clean the counts with a method of the calibrated `pipeline`. A plug-in's bug becomes a RunError.

    `call` may run the method in a process of its own.
    """
    survey, sample, method = pipeline.survey, pipeline.config.clean, pipeline.method_sets[view].methods[name]
    context, mean = method.context, observed_mean(survey)
    rng = partial(stream, context.seed, "observed", name)
    try:
        if survey.for_weights:
            correction, dipole = call(partial(_best_correction, method, survey, rng())), None
            observed = observed_map(survey)
        else:
            correction, dipole = cleaned_around(
                pipeline.method_sets[view].dipole_fit,
                lambda each: call(partial(method.clean, each, rng())),
                observed := observed_map(survey),
            )
            observed = observed.divided_by(dipole.factor) if dipole else observed
        _require_usable(correction, name, survey.footprint.size)
        active, zeta = _linear_fit(context, observed, correction)
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(
            f"The method {name!r} failed on the observed map:\n{traceback.format_exc()}"
        ) from error
    cleaned_mean = mean * survey.footprint.mean(correction.apply(Observation(observed.density)).density)
    if cleaned_mean <= 0:
        raise RunError(f"The method {name!r} removed every galaxy: its cleaned map must keep the mean of 1.")
    external = sample.mean_count, sample.mean_count_error
    return MapFit(name, survey, correction, active, zeta, mean, cleaned_mean, *external, dipole)


def tried_fit(
    pipeline: Pipeline, name: str, view: View = PLAIN_VIEW, call: Caller = operator.call
) -> MapFit | RunError:
    """Run `fit_map`, and return its error instead of raising it, for a fit that is optional."""
    try:
        return fit_map(pipeline, name, view, call)
    except RunError as error:
        return error


def _best_correction(method: Method, survey: Survey, rng: np.random.Generator) -> Correction:
    """Only errors need the posterior's other draws. Those and a copy of the map would take much memory."""
    return replace(method.clean(observed_map(survey), rng), redraw=None)


def _linear_fit(context: Context, observed: Observation, correction: Correction) -> tuple[Booleans, Floats]:
    """The templates that were used, and their ζ, which a large map's weights do without."""
    if context.for_weights:
        return np.array(correction.active, bool), np.full(len(context.names), np.nan)
    projections = context.regression.project(observed.density)
    detected = context.regression.active(projections, context.n_sigma)
    active = detected if correction.active is None else np.array(correction.active, bool)
    for amplitudes in (correction.epsilon, correction.beta):
        if amplitudes is not None:
            active |= np.nan_to_num(amplitudes) != 0
    return active, context.regression.fit(projections, active)


def _require_usable(correction: Correction, name: str, size: int) -> None:
    maps = (correction.multiplicative, correction.additive)
    if any(np.shape(values) != (size,) for values in maps):
        raise RunError(f"The method {name!r} must return maps of {size} values, one a footprint pixel.")
    if bad := np.count_nonzero(~(np.isfinite(maps[0]) & np.isfinite(maps[1]) & (maps[0] > 0))):
        raise RunError(
            f"The method {name!r} diverges on this map: in {bad} pixels its correction is not finite, or it "
            "divides by zero or less. Choose another clean.method, or lower sky.outlier_sigma."
        )


def corrected_maps(fit: MapFit) -> CorrectedMaps:
    observed, variance = fit.survey.counts, fit.survey.count_variance
    assert observed is not None
    galaxy = (
        min(1.0, observed.mean()) if variance is None else variance.sum() / observed.sum()
    )  # a typical weight
    return CorrectedMaps(fit, FAINTEST * float(galaxy))


def _ratio(top: Floats, bottom: Floats, least: Floats | float) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > least)


def fitted_scenario(fit: MapFit) -> Scenario:
    """What mocks are given: the method's ε and β, and as maps whatever else its correction holds.

    Where it has neither, ζ stands in for that linear part: as β if the method divides, else as ε.
    """
    survey, correction, zeros = fit.survey, fit.correction, np.zeros_like(fit.zeta)
    epsilon, beta = (zeros if x is None else np.nan_to_num(x) for x in (correction.epsilon, correction.beta))
    if correction.epsilon is None and correction.beta is None:
        epsilon, beta = (zeros, fit.zeta) if np.ptp(correction.multiplicative) else (fit.zeta, zeros)
    unit = fit.observed_mean / fit.cleaned_mean
    epsilon = epsilon * fit.observed_mean / fit.cleaned_mean
    beta = np.clip(beta, *beta_limits(survey.templates, LOWEST_FACTOR))
    rest = {
        "multiplicative": correction.multiplicative / modulation(beta, survey.templates),
        "additive": unit * correction.additive - epsilon @ survey.templates,
    }

    def by_name(amplitudes: Floats) -> dict[str, float]:
        return {name: float(x) for name, x in zip(survey.names, amplitudes, strict=True) if x}

    def as_source(values: Floats) -> dict[str, Any]:
        return {"array": survey.footprint.expand(values, np.nan), "frame": survey.frame}

    corrects = np.ptp(correction.multiplicative) or np.ptp(correction.additive)  # else ζ is all that we know
    maps = {key: as_source(values) for key, values in rest.items() if corrects and np.ptp(values) > ROUNDING}
    if fit.dipole:
        maps["dipole"] = dict(zip(("amplitude", "lon", "lat"), polar(fit.dipole.vector), strict=True))
    return Scenario.model_validate({"epsilon": by_name(epsilon), "beta": by_name(beta), **maps})
