"""One task: every shell goes through its own pipeline on one sky, and then every pair is measured."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats
from hybrid_mpi.common.quantities import Field
from hybrid_mpi.common.shell_names import PAIR, PAIR_BANDPOWER, PAIR_REFERENCE, pair_label, shell_folder
from hybrid_mpi.common.tasks import Record
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.stages import Cleaned, Observed
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import GaussianField, JointFields
from hybrid_mpi.sky.removal import Removal, cross_bias
from hybrid_mpi.sky.shared_galaxies import SharedNoise, poisson_quantiles
from hybrid_mpi.sky.spectra import PairSpectra, PseudoSpectra
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms

CROSS_TOLERANCE = 0.02  # of a correlation coefficient
PAIR_FIELDS = (
    Field(PAIR_BANDPOWER, "decoupled C_ℓ of the cleaned maps, less shot noise", ("method", PAIR, "band")),
    Field(PAIR_REFERENCE, "decoupled C_ℓ of the reference maps, less shot noise", (PAIR, "band")),
)
Spectra = Mapping[Pair, Floats]


@dataclass(frozen=True, eq=False)
class OutsideTracer:
    """A Gaussian map that is neither contaminated nor cleaned. Its `spectrum` includes its noise."""

    footprint: Footprint
    spectrum: Floats


class Tomography:
    """Runs tasks as a Pipeline does. The `shells` may be calibrated already.

    A pair that is not in `cross` is independent. `shared` holds the correlation coefficients of the shells'
    shot noise. `derivatives`, by parameter, and the spectra `without_f_nl` are for the result file.
    """

    def __init__(
        self,
        config: Config,
        shells: Mapping[str, Pipeline],
        cross: Spectra | None = None,
        *,
        shared: Mapping[Pair, float] | None = None,
        outside: Mapping[str, OutsideTracer] | None = None,
        derivatives: Mapping[str, Spectra] | None = None,
        without_f_nl: Spectra | None = None,
    ) -> None:
        self.config, self.outside = config, dict(outside or {})
        self.derivatives, self.without_f_nl = derivatives or {}, without_f_nl
        spectra = {name: pipeline.spectra for name, pipeline in shells.items()}
        fields: dict[str, GaussianField] = {name: pipeline.field for name, pipeline in shells.items()}
        self._wanted = {(name, name): pipeline.survey.spectrum for name, pipeline in shells.items()}
        for name, tracer in self.outside.items():
            spectra[name] = PseudoSpectra(Transforms(tracer.footprint), config.spectra.iterations)
            fields[name] = GaussianField(spectra[name].transforms, tracer.spectrum)
            self._wanted[name, name] = tracer.spectrum
        self._wanted |= cross or {}
        self.fields = JointFields(fields, cross or {})
        self.pairs = PairSpectra(spectra, config.lmax, config.spectra.band_width)
        self.shells = {
            name: own.as_shell(name, self.pairs.bandpowers[name, name]) for name, own in shells.items()
        }
        self._shared = {pair: value for pair, value in (shared or {}).items() if value > 0}
        self.noise = None
        if self._shared:
            footprints = {name: pipeline.survey.footprint for name, pipeline in shells.items()}
            means = {name: pipeline.survey.mean_count or 0 for name, pipeline in shells.items()}
            self.noise = SharedNoise(footprints, means, self._shared)
        sharing = self.noise.achieved if self.noise else {}
        self.biases = stated_biases(self.pairs, self.shells, self.fields, sharing, config)

    def wanted(self, pair: Pair) -> Floats:
        """The spectrum that was asked of the mocks."""
        nothing = np.zeros_like(self._wanted[pair[0], pair[0]])
        return self._wanted.get(pair, self._wanted.get(pair[::-1], nothing))

    @property
    def warnings(self) -> list[str]:
        """Those of the pairs. Each shell has its own."""
        found = [
            f"The masks of {a} and {b} overlap too little for a cross-spectrum, which is left out."
            for a, b in self.pairs.left_out
        ]
        for pair, achieved in self.noise.achieved.items() if self.noise else ():
            if abs(achieved - self._shared[pair]) > CROSS_TOLERANCE:
                found.append(
                    f"The shot noise of {pair_label(pair)} has a correlation of {achieved:.2f} in the mocks, "
                    f"not {self._shared[pair]:.2f}, which these mean counts and the other pairs do not allow."
                )
        ell = next(iter(self.shells.values())).ell
        for a, b in self.pairs.pairs if not self._own_skies else ():
            miss = np.abs(self.fields.achieved((a, b)) - self.wanted((a, b)))[ell]
            missed = ell[miss > CROSS_TOLERANCE * np.sqrt(self.wanted((a, a)) * self.wanted((b, b)))[ell]]
            if a != b and len(missed):
                found.append(
                    f"No lognormal fields have these spectra: the mocks miss {pair_label((a, b))} by over "
                    f"{CROSS_TOLERANCE:.0%} of √(C_aa C_bb) at {len(missed)} multipoles, ℓ = {missed[0]} "
                    f"to {missed[-1]}. The result file holds what they achieve, as pairs/achieved_spectrum."
                )
        return found

    @property
    def _own_skies(self) -> bool:
        return all(pipeline.own_skies for pipeline in self.shells.values())

    @property
    def statistics(self) -> list[str]:
        return [name for pipeline in self.shells.values() for name in pipeline.statistics]

    def null_statistics(self, index: int, known: Collection[str] = ()) -> dict[str, Floats]:
        parts = (pipeline.null_statistics(index, known) for pipeline in self.shells.values())
        return {name: values for part in parts for name, values in part.items()}

    def calibrate(self, statistics: Mapping[str, Floats] | None = None) -> None:
        for pipeline in self.shells.values():
            pipeline.calibrate(statistics)

    @property
    def calibration(self) -> dict[str, Floats]:
        return {name: values for own in self.shells.values() for name, values in own.calibration.items()}

    def skies(self, mock: int) -> dict[str, Floats]:
        """1 + δ of each shell and the map of each outside tracer, the same in every scenario."""
        if self._own_skies:
            return {name: pipeline.sky(mock) for name, pipeline in self.shells.items()}
        return self.fields.draw(partial(stream, self.config.seed, "sky", mock))

    def observe(self, scenario: str, mock: int, skies: Mapping[str, Floats]) -> dict[str, Observed]:
        rng_of = partial(stream, self.config.seed, "shared counts", mock, scenario)
        deviates = self.noise.deviates(rng_of) if self.noise else {}
        observed = {}
        for name, pipeline in self.shells.items():
            injection = pipeline.injections[scenario]
            sample = partial(poisson_quantiles, normal=deviates[name]) if name in deviates else None
            observed[name] = pipeline.observe(
                injection, mock, injection.contamination(mock), skies[name], sample
            )
        return observed

    def run(self, scenario: str, mock: int, methods: Sequence[str] | None = None) -> Record:
        """The task, for `methods` or else for all."""
        return Record.joined(self.steps(scenario, mock, self.config.methods if methods is None else methods))

    def steps(self, scenario: str, mock: int, methods: Sequence[str]) -> Iterator[Record]:
        """What is measured of the mock itself, and then of each method."""
        skies = self.skies(mock)
        observed = self.observe(scenario, mock, skies)
        meter = PairMeter(self.pairs, observed, {name: skies[name] for name in self.outside}, self.noise)
        row: dict[str, object] = {PAIR_REFERENCE: meter.of_reference()}
        for name, pipeline in self.shells.items():
            row |= _in_folder(name, pipeline.measure(observed[name]))
        yield Record(row=row)
        for method in methods:
            cleaned = {}
            found: dict[str, object] = {}
            for name, pipeline in self.shells.items():
                cleaned[name], measured = pipeline.clean_and_measure(observed[name], method)
                found |= _in_folder(name, measured)
            found[PAIR_BANDPOWER] = meter.of_cleaned(cleaned, self.biases[scenario, method])
            yield Record(methods={method: found})


def _in_folder(shell: str, measured: Mapping[str, object]) -> dict[str, object]:
    return {shell_folder(shell) + name: value for name, value in measured.items()}


Experiment: TypeAlias = Pipeline | Tomography


class _Map(NamedTuple):
    alm: Complexes
    spectrum: Floats  # its own C̃_ℓ, as its shell reports it
    divisor: Floats  # what the galaxies, and so their noise, were divided by


class PairMeter:
    def __init__(
        self,
        pairs: PairSpectra,
        observed: Mapping[str, Observed],
        outside: Mapping[str, Floats],
        noise: SharedNoise | None,
    ) -> None:
        self._pairs, self._observed = pairs, observed
        self._outside = {name: pairs.spectra[name].contrast_alm(values) for name, values in outside.items()}
        self._covariances = {
            pair: self._noise_covariance(pair, noise) for pair in pairs.pairs if noise and pair in noise
        }

    def of_reference(self) -> Floats:
        return self._bandpowers(
            {
                name: _Map(own.ideal_alm, own.reference, own.contamination.multiplicative)
                for name, own in self._observed.items()
            },
            {},
        )

    @np.errstate(all="ignore")  # a diverging method is a result, which the flags report
    def of_cleaned(self, cleaned: Mapping[str, Cleaned], biases: Mapping[Pair, Floats]) -> Floats:
        """`biases` are those that the method states for the C̃_ℓ of cross-spectra."""
        units = {name: own.unit for name, own in cleaned.items()}
        return self._bandpowers(
            {
                name: _Map(
                    own.alm if own.unit == 1 else own.alm / own.unit,
                    own.spectrum,
                    own.correction.multiplicative * (own.observed.assumed_mean * own.unit),
                )
                for name, own in cleaned.items()
            },
            {(a, b): bias / (units[a] * units.get(b, 1)) for (a, b), bias in biases.items()},
        )

    def _bandpowers(self, maps: Mapping[str, _Map], biases: Mapping[Pair, Floats]) -> Floats:
        pairs = self._pairs
        pseudo = pairs.pseudo({name: own.alm for name, own in maps.items()} | self._outside)
        pseudo |= {(name, name): own.spectrum for name, own in maps.items()}
        pseudo |= {pair: pseudo[pair] - bias for pair, bias in biases.items()}
        for (a, b), covariance in self._covariances.items():
            ours, theirs = pairs.common((a, b))
            left = covariance / (maps[a].divisor[ours] * maps[b].divisor[theirs])
            pseudo[a, b] = pseudo[a, b] - pairs.shot_noise((a, b), left)
        return np.array([pairs.bandpowers[pair](pseudo[pair]) for pair in pairs.pairs])

    def _noise_covariance(self, pair: Pair, noise: SharedNoise) -> Floats:
        """Of the two observed densities, in each pixel that they have in common."""
        rates, units = [], []
        for name, common in zip(pair, self._pairs.common(pair), strict=True):
            own = self._observed[name]
            survey = own.estimators.survey
            units.append((survey.mean_count or 0) * survey.footprint.coverage[common])
            rates.append(units[-1] * np.maximum(own.contamination.applied_to(own.sky)[common], 0))
        return noise.covariance(pair, *rates) / (units[0] * units[1])


def stated_biases(
    pairs: PairSpectra,
    shells: Mapping[str, Pipeline],
    fields: JointFields,
    shared: Mapping[Pair, float],
    config: Config,
) -> dict[tuple[str, str], dict[Pair, Floats]]:
    """By scenario and method: for those that correct each shell's spectrum, the same for every cross."""

    @cache
    def bias(pair: Pair, removals: tuple[Removal | None, Removal | None]) -> Floats:
        common, noise = pairs.common(pair), shared.get(pair, shared.get(pair[::-1], 0))
        for name, pixels in zip(pair, common, strict=True) if noise else ():
            survey = shells[name].survey
            noise = noise / np.sqrt((survey.mean_count or 0) * survey.footprint.coverage[pixels])
        spectra = pairs.spectra[pair[0]], pairs.spectra[pair[1]]
        return cross_bias(spectra, removals, fields.achieved(pair), common, noise)

    found = {}
    for scenario, method in product(config.scenarios, config.methods):
        removals = {
            name: own.method_sets[own.injections[scenario].view].methods[method].removal
            for name, own in shells.items()
        }
        crossed = [(a, b) for a, b in pairs.pairs if a != b and removals.get(a)]
        found[scenario, method] = {(a, b): bias((a, b), (removals[a], removals.get(b))) for a, b in crossed}
    return found
