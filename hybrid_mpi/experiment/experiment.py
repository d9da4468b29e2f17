"""One task: every shell goes through its own pipeline on one sky, and then every pair is measured."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.quantities import Field
from hybrid_mpi.common.shell_names import (
    LONE_SHELL,
    PAIR,
    PAIR_BANDPOWER,
    PAIR_REFERENCE,
    pair_label,
    shell_folder,
)
from hybrid_mpi.common.tasks import Record
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pair_meter import PairMeter, stated_biases
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.stages import Observed
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import GaussianField, JointFields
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


class Experiment:
    """Runs tasks on its shells, once they are calibrated. A lone map is an experiment of one shell.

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
        self.config, self.shells, self.outside = config, dict(shells), dict(outside or {})
        self.derivatives, self.without_f_nl, self._cross = derivatives or {}, without_f_nl, cross or {}
        # With [shells], a file has a folder for each and holds their pairs, and their names seed their skies.
        self.tomographic = bool(config.shells)
        self._spectra = {name: pipeline.spectra for name, pipeline in shells.items()}
        self._fields: dict[str, GaussianField] = {name: pipeline.field for name, pipeline in shells.items()}
        self._wanted = {(name, name): pipeline.survey.spectrum for name, pipeline in shells.items()}
        for name, tracer in self.outside.items():
            self._spectra[name] = PseudoSpectra(Transforms(tracer.footprint), config.spectra.iterations)
            self._fields[name] = GaussianField(self._spectra[name].transforms, tracer.spectrum)
            self._wanted[name, name] = tracer.spectrum
        self._wanted |= self._cross
        self.shared = {pair: value for pair, value in (shared or {}).items() if value > 0}
        self.noise = None
        if self.shared:
            footprints = {name: pipeline.survey.footprint for name, pipeline in shells.items()}
            means = {name: pipeline.survey.mean_count or 0 for name, pipeline in shells.items()}
            self.noise = SharedNoise(footprints, means, self.shared)
        self.biases: dict[tuple[str, str], dict[Pair, Floats]] = {}
        if self.tomographic:
            bands = self.pairs.bandpowers
            self.shells = {name: own.as_shell(name, bands[name, name]) for name, own in shells.items()}
            sharing = self.noise.achieved if self.noise else {}
            self.biases = stated_biases(self.pairs, self.shells, self.fields, sharing, config)

    @classmethod
    def of(cls, pipeline: Pipeline, name: str = LONE_SHELL) -> Self:
        """The experiment whose only shell is `pipeline`."""
        return cls(pipeline.config, {name: pipeline})

    @cached_property
    def pairs(self) -> PairSpectra:
        return PairSpectra(self._spectra, self.config.lmax, self.config.spectra.bands)

    @cached_property
    def fields(self) -> JointFields:
        return JointFields(self._fields, self._cross)

    def wanted(self, pair: Pair) -> Floats:
        """The spectrum that was asked of the mocks."""
        nothing = np.zeros_like(self._wanted[pair[0], pair[0]])
        return self._wanted.get(pair, self._wanted.get(pair[::-1], nothing))

    @property
    def warnings(self) -> list[str]:
        """Return the warnings about pairs of shells. Each shell keeps its own warnings."""
        found = [
            f"The masks of {a} and {b} overlap too little for a cross-spectrum, which is left out."
            for a, b in self.pairs.left_out
        ]
        for pair, achieved in self.noise.achieved.items() if self.noise else ():
            if abs(achieved - self.shared[pair]) > CROSS_TOLERANCE:
                found.append(
                    f"The shot noise of {pair_label(pair)} has a correlation of {achieved:.2f} in the mocks, "
                    f"not {self.shared[pair]:.2f}, which these mean counts and the other pairs do not allow."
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

    def calibrate(self, statistics: Mapping[str, Floats] | None = None) -> None:
        for pipeline in self.shells.values():
            pipeline.calibrate(statistics)

    @property
    def calibration(self) -> dict[str, Floats]:
        return {name: values for own in self.shells.values() for name, values in own.calibration.items()}

    def skies(self, mock: int) -> dict[str, Floats]:
        """1 + δ of each shell and the map of each outside tracer, the same in every scenario."""
        if self._own_skies or not self.tomographic:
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
        row = self._in_folders({name: own.measure(observed[name]) for name, own in self.shells.items()})
        if self.tomographic:
            meter = PairMeter(self.pairs, observed, {name: skies[name] for name in self.outside}, self.noise)
            row[PAIR_REFERENCE] = meter.of_reference()
        yield Record(row=row)
        for method in methods:
            cleaned, measured = {}, {}
            for name, pipeline in self.shells.items():
                cleaned[name], measured[name] = pipeline.clean_and_measure(observed[name], method)
            found = self._in_folders(measured)
            if self.tomographic:
                found[PAIR_BANDPOWER] = meter.of_cleaned(cleaned, self.biases[scenario, method])
            yield Record(methods={method: found})

    def _in_folders(self, measured: Mapping[str, Mapping[str, object]]) -> dict[str, object]:
        return {
            (shell_folder(shell) if self.tomographic else "") + name: value
            for shell, own in measured.items()
            for name, value in own.items()
        }
