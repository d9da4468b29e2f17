"""One (scenario, mock) task to one record. No I/O."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.flags import Flag
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.injection import Injection
from hybrid_mpi.experiment.record import Record
from hybrid_mpi.experiment.toolkit import Toolkit, null_mock
from hybrid_mpi.methods.base import Correction, InformedMethod
from hybrid_mpi.sky.line_of_sight import SlicedShell
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import Observation, Truth, observe
from hybrid_mpi.sky.spectra import FIRST_ELL, Bandpowers, PseudoSpectra
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.prepared import Survey

PARAMETERS = ("active", "zeta", "epsilon", "beta", "epsilon_error", "beta_error")
SPECTRUM_TOLERANCE = 0.01


class Pipeline:
    """Runs tasks once it is calibrated. `skies(k)` may supply 1 + δ in place of lognormal mock k."""

    def __init__(self, config: Config, survey: Survey, skies: Callable[[int], Floats] | None = None) -> None:
        self.config, self.survey, self._skies = config, survey, skies
        self.injections = _injections(config, survey)
        self.spectra = PseudoSpectra(Transforms(survey.footprint), config.spectra.iterations)
        self.field = LognormalField(self.spectra.transforms, survey.spectrum)
        self.bandpowers = Bandpowers.regular(self.spectra.coupling(), config.lmax, config.spectra.band_width)
        self.ell = np.arange(FIRST_ELL, config.lmax + 1)
        self.shell = config.redshift and SlicedShell(
            self.spectra.transforms, survey.spectrum, **config.redshift.model_dump()
        )
        self.toolkits = {
            view: Toolkit(config, view.of(survey, config.seed), self.spectra, self.field)
            for view in dict.fromkeys(injection.view for injection in self.injections.values())
        }

    @property
    def warnings(self) -> list[str]:
        wanted, achieved = self.survey.spectrum[self.ell], self.field.achieved[self.ell]
        missed = self.ell[np.abs(achieved - wanted) > SPECTRUM_TOLERANCE * wanted]
        if not len(missed) or self._skies is not None:
            return []
        return [
            f"No lognormal field has this spectrum: the mocks miss it by over {SPECTRUM_TOLERANCE:.0%} at "
            f"{len(missed)} multipoles between ℓ = {missed[0]} and {missed[-1]}. The result file holds "
            "what they achieve, as survey/achieved_spectrum."
        ]

    def null_statistics(self, index: int) -> list[list[Floats]]:
        """What the methods measure on start-up mock `index`. Ranks share these out."""
        observation = null_mock(self.field, self.survey, self.config.seed, index)
        return [toolkit.null_statistics(observation) for toolkit in self.toolkits.values()]

    def calibrate(self, statistics: Sequence[list[list[Floats]]] | None = None) -> None:
        """Takes `null_statistics` of every start-up mock, in order, or else computes them here."""
        if statistics is None:
            statistics = [self.null_statistics(index) for index in range(self.config.hybrid.null_mocks)]
        for toolkit, own in zip(self.toolkits.values(), zip(*statistics, strict=True), strict=True):
            toolkit.calibrate(own)

    def sky(self, mock: int) -> Floats:
        """1 + δ of this mock, the same in every scenario."""
        return self._skies(mock) if self._skies else self.field.draw(stream(self.config.seed, "sky", mock))

    def run(self, scenario: str, mock: int, methods: Sequence[str] | None = None) -> Record:
        """Contaminate a mock, clean it with `methods` (default: all) and compare the spectra."""
        injection, footprint = self.injections[scenario], self.survey.footprint
        truth = injection.truth(mock)
        product, additive = injection.maps(truth)
        sky = self.sky(mock)
        expected = (sky + additive) * product
        sampling = stream(self.config.seed, "counts", mock, scenario)
        observed = observe(expected, footprint, self.survey.mean_count, sampling)

        ideal = observed.corrected(product, additive)
        reference = self.spectra(ideal.density, ideal.noise)
        row = {
            "true_epsilon": truth.epsilon,
            "true_beta": truth.beta,
            "reference_spectrum": reference[self.ell],
            "reference_bandpower": self.bandpowers(reference),
            "clipped_fraction": 0.0 if observed.noise is None else footprint.mean(expected < 0),
        }
        # The n̄ that the analyst assumes, over the true one.
        assumed = (
            footprint.mean(observed.density)
            if injection.scenario.monopole
            else 1 + injection.scenario.mean_error
        )
        seen = observed.divided_by(assumed)

        if self.shell:
            slices = self.shell.split(sky, stream(self.config.seed, "slices", mock))
            redshift_reference = self.shell.clean_sample(slices).spectra(self.spectra)[:, self.ell]
            row["redshift/reference_spectrum"] = redshift_reference
            redshifts = self.shell.contaminated_sample(
                slices, product, additive, observed, self.survey.mean_count, sampling
            ).divided_by(assumed)

        results = {}
        for name in self.config.methods if methods is None else methods:
            try:
                correction = self._correct(name, seen, truth, injection, mock)
                with np.errstate(all="ignore"):  # a diverging method is a result, which the flags report
                    results[name] = self._judge(correction, seen, injection, reference)
                    if self.shell:
                        cleaned = redshifts.corrected(
                            correction.multiplicative, correction.additive, footprint
                        )
                        measured = cleaned.spectra(self.spectra)[:, self.ell]
                        results[name]["redshift/rel_error"] = measured / redshift_reference - 1
            except Exception as error:
                error.add_note(f"(in method {name!r})")
                raise
        return Record(row, results)

    def cleaned_spectrum(self, cleaned: Observation, correction: Correction) -> Floats:
        """C̃_ℓ of a cleaned map, less its shot noise and any bias that the method states."""
        pseudo = self.spectra(cleaned.density, cleaned.noise)
        return pseudo if correction.spectrum_bias is None else pseudo - correction.spectrum_bias

    def _correct(
        self, name: str, seen: Observation, truth: Truth, injection: Injection, mock: int
    ) -> Correction:
        method = self.toolkits[injection.view].methods[name]
        # One method must not be able to change what the next one sees.
        private = seen.divided_by(1.0)
        if isinstance(method, InformedMethod):
            offered = injection.view.offered(self.survey)
            return method.clean_knowing(private, Truth(truth.epsilon[offered], truth.beta[offered]))
        return method.clean(private, stream(self.config.seed, "method", name, mock, injection.name))

    def _judge(
        self, correction: Correction, seen: Observation, injection: Injection, reference: Floats
    ) -> dict[str, Any]:
        cleaned = correction.apply(seen)
        pseudo = self.cleaned_spectrum(cleaned, correction)

        offered = injection.view.offered(self.survey)
        result: dict[str, Any] = {}
        for name in PARAMETERS:
            result[name] = np.full(len(offered), np.nan)
            if (values := getattr(correction, name)) is not None:
                result[name][offered] = values

        sound = np.isfinite(pseudo).all()
        if injection.scenario.monopole:
            # n̄ is whatever is left once the fitted ε·M is gone, monopole included.
            monopole = np.nansum(result["epsilon"] * self.survey.monopoles)
            mean = self.survey.footprint.mean(cleaned.density) - monopole
            pseudo, sound = pseudo / mean**2, sound and mean > 0
            for name in ("zeta", "epsilon", "epsilon_error"):
                result[name] /= mean

        return result | {
            "rel_error": pseudo[self.ell] / reference[self.ell] - 1,
            "bandpower": self.bandpowers(pseudo),
            "flags": correction.flags | (Flag.NONE if sound else Flag.DIVERGED),
            "diagnostics": dict(correction.diagnostics),
        }


def _injections(config: Config, survey: Survey) -> dict[str, Injection]:
    if not config.scenarios:
        raise InputError("The config has no scenario. Add a table such as [scenarios.uncontaminated].")
    injections = {}
    faults: list[str] = []
    for name, scenario in config.scenarios.items():
        if injection := attempt(faults, partial(Injection, name, scenario, survey, config.seed)):
            injections[name] = injection
    if faults:
        raise InputError(*faults)
    return injections
