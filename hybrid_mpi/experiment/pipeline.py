"""One shell's part of a task, in four steps: contaminate, observe, clean and measure."""

import copy
import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import begin_step
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.common.tasks import statistic_name
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.dipole_fit import DipoleFit, cleaned_around
from hybrid_mpi.experiment.injection import PLAIN_VIEW, Injection, View
from hybrid_mpi.experiment.measurements import Measurement, measurements
from hybrid_mpi.experiment.stages import Cleaned, Estimators, Observed
from hybrid_mpi.experiment.trends import TrendMeter, Trends
from hybrid_mpi.methods.base import Context, Correction, InformedMethod, Method
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.contamination import Contamination
from hybrid_mpi.sky.dipole import DipoleBasis
from hybrid_mpi.sky.lognormal import LognormalField, pixel_variance
from hybrid_mpi.sky.observation import Observation, clipping_warnings, observe
from hybrid_mpi.sky.redshift import SlicedShell
from hybrid_mpi.sky.spectra import FIRST_ELL, Bandpowers, PseudoSpectra
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.prepared import Survey


class MethodSet:
    """The cleaning methods of one shell, set up for its templates.

    `methods[name].clean` is ready once `calibrate` has had each `null_statistic` of the null mocks.
    """

    def __init__(
        self,
        kinds: Mapping[str, tuple[type[Method], Frozen]],
        survey: Survey,
        spectra: PseudoSpectra,
        spectrum: Floats,
        *,
        n_sigma: float,
        seed: int,
        dipoles: DipoleBasis | None = None,
    ) -> None:
        footprint = survey.footprint
        survey.templates.flags.writeable = False  # some libraries rescale their input in place
        power = spectra.with_shot_noise(spectrum, survey.mean_count)
        regression = Regression(spectra.transforms, survey.templates, power)
        self.context = Context(
            footprint=footprint,
            transforms=spectra.transforms,
            spectra=spectra,
            names=survey.names,
            templates=survey.templates,
            spectrum=spectrum,
            mean_count=survey.mean_count,
            regression=regression if survey.for_weights else regression.prepared(),
            n_sigma=n_sigma,
            seed=seed,
            regions=survey.regions,
            regional_terms=len(survey.regional_terms),
            binned_spectrum=survey.binned_spectrum,
            for_weights=survey.for_weights,
        )
        self.dipole_fit = DipoleFit(dipoles, survey, spectra.transforms, power) if dipoles else None
        self.methods = {name: kind(self.context, options) for name, (kind, options) in kinds.items()}
        self.calibrated_on: dict[str | None, Floats] = {}

    def null_statistic(self, method: str | None, observation: Observation) -> Floats:
        """Measure a method's null statistic, or for None the regression's, which is calibrated first."""
        if method is None:
            return self.context.regression.project(self.as_fitted(observation).density)
        return self.methods[method].null_statistic(observation.copy())

    def as_fitted(self, observation: Observation) -> Observation:
        """The map without its dipole if that is fitted, which widens the errors of templates like it."""
        return self.dipole_fit.removed_from(observation) if self.dipole_fit else observation

    def calibrate(self, method: str | None, statistics: Floats) -> None:
        if self.calibrated_on.get(method) is statistics:
            return
        self.calibrated_on[method] = statistics
        (self.context.regression if method is None else self.methods[method]).calibrate(statistics.copy())


def null_mock(field: LognormalField, survey: Survey, seed: int, index: int) -> Observation:
    """An uncontaminated mock from a stream of its own, so that no method is judged on its calibration."""
    rng = stream(seed, "null", index)
    return observe(field.draw(rng), survey.footprint, survey.mean_count, rng)


SPECTRUM_TOLERANCE = 0.01
# The trends of the start-up mocks, against which the null tests hold an observed map.
NULL_TRENDS = tuple(f"trends/{field.name}" for field in fields(Trends))
ScenarioMaps = Mapping[str, Contamination]


class Pipeline:
    """One shell's mocks, methods and estimators. `skies(k)` may supply 1 + δ in place of lognormal mock k.

    A survey that is `for_weights` gets its methods alone.
    """

    def __init__(
        self,
        config: Config,
        survey: Survey,
        maps: ScenarioMaps | None = None,
        skies: Callable[[int], Floats] | None = None,
    ) -> None:
        self.config, self.survey, self._skies = config, survey, skies
        self._shell: tuple[str, ...] = ()  # among several, its name, which enters its random streams
        self.injections = _injections(config.scenarios, maps or {}, survey, config.seed)
        self.spectra = PseudoSpectra(Transforms(survey.footprint), config.spectra.iterations)
        kinds = config.method_kinds()
        begin_step("Preparing the methods")
        if survey.for_weights:
            alone = MethodSet(
                kinds, survey, self.spectra, survey.spectrum, n_sigma=config.hybrid.n_sigma, seed=config.seed
            )
            self.method_sets = {PLAIN_VIEW: alone}
            return

        self.field = LognormalField(self.spectra.transforms, survey.spectrum)
        self.bandpowers = Bandpowers.chosen(self.spectra.coupling(), config.lmax, config.spectra.bands)
        self.ell = np.arange(FIRST_ELL, config.lmax + 1)
        self._diagnostics = {name: kind.stored_diagnostics for name, (kind, _) in kinds.items()}
        injected = any(scenario.dipole for scenario in config.scenarios.values())
        dipoles = DipoleBasis(survey.footprint) if injected or config.sky.fit_dipole else None
        self._fitted_dipoles = dipoles if config.sky.fit_dipole else None
        views = dict.fromkeys(injection.view for injection in self.injections.values())
        self.method_sets = {view: self._method_set(kinds, view) for view in views}
        slices = meter = dipole_fit = None
        if config.redshift:
            slices = SlicedShell(self.spectra.transforms, survey.spectrum, **config.redshift.model_dump())
        if config.trends or config.sky.fit_dipole:
            plain = self.method_sets.get(PLAIN_VIEW) or self._method_set({}, PLAIN_VIEW)
            dipole_fit = plain.dipole_fit
        if config.trends:
            begin_step("Preparing the null tests")
            meter = TrendMeter(survey, self.spectra.transforms, plain.context.regression, config.trends.bins)
        self.estimators = Estimators(
            survey, self.spectra, self.bandpowers, self.ell, slices, meter, dipoles, dipole_fit
        )

    def _method_set(
        self, kinds: Mapping[str, tuple[type[Method], Frozen]], view: View, sky: Floats | None = None
    ) -> MethodSet:
        """Set up the methods. Without a `sky`, templates that trace galaxies get a mock sky of their own."""
        seed = self.config.seed
        if view.leaks and sky is None:
            sky = self.field.draw(stream(seed, "leaked sky"))
        survey, n_sigma = view.of(self.survey, seed, sky), self.config.hybrid.n_sigma
        return MethodSet(
            kinds,
            survey,
            self.spectra,
            self.field.achieved,
            n_sigma=n_sigma,
            seed=seed,
            dipoles=self._fitted_dipoles,
        )

    def _method_set_for(self, observed: Observed, name: str) -> MethodSet:
        """Templates that leak differ from mock to mock, so the method is built anew, with one calibration."""
        calibrated = self.method_sets[view := observed.injection.view]
        if not view.leaks:
            return calibrated
        own = self._method_set({name: self.config.method_kinds()[name]}, view, observed.sky)
        for method in (None, name):
            own.calibrate(method, calibrated.calibrated_on[method])
        return own

    @property
    def measurements(self) -> list[Measurement]:
        return measurements(self.estimators, self._diagnostics)

    @property
    def warnings(self) -> list[str]:
        variance, sampled = (
            pixel_variance(self.field.gaussian),
            self.injections if self.survey.mean_count else {},
        )
        clipping = {name: injection.expected_clipping(variance) for name, injection in sampled.items()}
        return [*self._missed_spectrum(), *clipping_warnings(clipping)]

    def _missed_spectrum(self) -> list[str]:
        wanted, achieved = self.survey.spectrum[self.ell], self.field.achieved[self.ell]
        missed = self.ell[np.abs(achieved - wanted) > SPECTRUM_TOLERANCE * wanted]
        if not len(missed) or self.own_skies:
            return []
        return [
            f"No lognormal field has this spectrum: the mocks miss it by over {SPECTRUM_TOLERANCE:.0%} at "
            f"{len(missed)} multipoles between ℓ = {missed[0]} and {missed[-1]}. The result file holds "
            "what they achieve, as survey/achieved_spectrum."
        ]

    def injecting(self, scenarios: Mapping[str, Scenario], maps: ScenarioMaps) -> "Pipeline":
        """A pipeline with the same calibrated methods, for other scenarios that offer the same templates."""
        other = copy.copy(self)
        other.config = self.config.model_copy(update={"scenarios": dict(scenarios)})
        other.injections = _injections(scenarios, maps, self.survey, self.config.seed)
        return other

    def as_shell(self, name: str, bandpowers: Bandpowers) -> "Pipeline":
        """A pipeline with the same methods, as one of several shells that share their bands."""
        other = copy.copy(self)
        other._shell, other.bandpowers = (name,), bandpowers
        other.estimators = replace(self.estimators, bandpowers=bandpowers)
        return other

    @property
    def own_skies(self) -> bool:
        return self._skies is not None

    def null_mock(self, index: int) -> Observation:
        return null_mock(self.field, self.survey, self.config.seed, index)

    @property
    def statistics(self) -> dict[str, tuple[MethodSet, str | None]]:
        """What calibration needs, by name, with the method_set and the method that measure it."""
        return {
            statistic_name(method, _place(self._shell, view)): (method_set, method)
            for view, method_set in self.method_sets.items()
            for method in (None, *method_set.methods)
        }

    def null_statistics(
        self,
        index: int,
        wanted: Collection[str] | None = None,
        draw: Callable[[int], Observation] | None = None,
    ) -> dict[str, Floats]:
        """Measure start-up mock `index`. `wanted` names some of `statistics` and of NULL_TRENDS.

        `draw` may stand in for `null_mock`, so that several calls share one mock.
        """
        wanted = self.statistics if wanted is None else wanted
        sources = {name: source for name, source in self.statistics.items() if name in wanted}
        with_trends = any(name in wanted for name in NULL_TRENDS)
        if not sources and not with_trends:
            return {}
        observation = (draw or self.null_mock)(index)
        found = {name: own.null_statistic(method, observation) for name, (own, method) in sources.items()}
        if with_trends:
            fit = self.estimators.dipole_fit
            trends = self.estimators.trend_meter(
                (fit.removed_from(observation) if fit else observation).density
            )
            found |= zip(NULL_TRENDS, vars(trends).values(), strict=True)
        return found

    def calibrate(self, statistics: Mapping[str, Floats] | None = None) -> None:
        """Takes the `stacked` `null_statistics` of every start-up mock, or else computes them here."""
        if statistics is None:
            statistics = stacked(
                [self.null_statistics(index) for index in range(self.config.hybrid.null_mocks)]
            )
        for name, (method_set, method) in self.statistics.items():
            method_set.calibrate(method, statistics[name])

    @property
    def calibration(self) -> dict[str, Floats]:
        """What `calibrate` was given."""
        return {
            name: method_set.calibrated_on[method] for name, (method_set, method) in self.statistics.items()
        }

    def sky(self, mock: int) -> Floats:
        """1 + δ of this mock, the same in every scenario."""
        return self._skies(mock) if self._skies else self.field.draw(stream(self.config.seed, "sky", mock))

    def clean_and_measure(self, observed: Observed, name: str) -> tuple[Cleaned, dict[str, object]]:
        try:
            cleaned = self.clean(observed, name)
            return cleaned, self.measure(cleaned, name)
        except Exception as error:
            error.add_note(f"(in method {name!r}{''.join(f', shell {shell!r}' for shell in self._shell)})")
            raise

    def observe(
        self,
        injection: Injection,
        mock: int,
        contamination: Contamination,
        sky: Floats | None = None,
        sample: Callable[[Floats], Floats] | None = None,
    ) -> Observed:
        """Draw one mock's contaminated galaxies.

        A shell is given the `sky`, and the way to `sample` it, that it has in common with others.
        """
        sky = (self.sky(mock) if sky is None else sky) * injection.dipole_factor
        sampling = stream(self.config.seed, "counts", mock, injection.name, *self._shell)
        galaxies = observe(
            contamination.applied_to(sky), self.survey.footprint, self.survey.mean_count, sampling, sample
        )
        return Observed(self.estimators, injection, mock, sky, contamination, galaxies, sampling)

    def clean(self, observed: Observed, name: str) -> Cleaned:
        injection, truth = observed.injection, observed.contamination
        method = (method_set := self._method_set_for(observed, name)).methods[name]

        def correct(seen: Observation) -> Correction:
            if isinstance(method, InformedMethod):
                assert truth.epsilon is not None
                assert truth.beta is not None
                told = replace(
                    truth, epsilon=truth.epsilon[observed.offered], beta=truth.beta[observed.offered]
                )
                return method.clean_knowing(seen, told)
            rng = stream(self.config.seed, "method", name, observed.mock, injection.name, *self._shell)
            return method.clean(seen, rng)

        return Cleaned(observed, *cleaned_around(method_set.dipole_fit, correct, observed.seen))

    def measure(self, stage: Observed | Cleaned, method: str | None = None) -> dict[str, object]:
        """The quantities of the mock itself, or those of `method`."""
        with np.errstate(all="ignore"):  # a diverging method is a result, which the flags report
            return {
                each.field.name: each.of(stage)
                for each in self.measurements
                if (method is not None if each.field.per_method else each.field.owner == method)
            }


def stacked(mocks: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    """The `null_statistics` of several start-up mocks, which become the first axis of each."""
    return {name: np.array([mock[name] for mock in mocks]) for name in mocks[0]}


def _place(shell: Sequence[str], view: View) -> str:
    return hashlib.sha256(
        repr((*shell, sorted(view.withheld), float(view.noise), *view.leaks)).encode()
    ).hexdigest()[:12]


def _injections(
    scenarios: Mapping[str, Scenario], maps: ScenarioMaps, survey: Survey, seed: int
) -> dict[str, Injection]:
    if not scenarios:
        raise InputError("The config has no scenario. Add a table such as [scenarios.uncontaminated].")
    injections = {}
    faults: list[str] = []
    for name, scenario in scenarios.items():
        if injection := attempt(
            faults, partial(Injection, name, scenario, survey, seed, maps=maps.get(name))
        ):
            injections[name] = injection
    if faults:
        raise InputError(*faults)
    return injections
