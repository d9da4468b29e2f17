"""The forecast: mocks of all shells with their fitted contamination, which give every error bar."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.stats import median_abs_deviation

from hybrid_mpi.analysis.inference.model import term_spectra
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.analysis.shifts.measure import measure_shifts
from hybrid_mpi.analysis.shifts.outcome import Shifts
from hybrid_mpi.cleaning.fit import ShellFit, fitted_scenario
from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.config.for_cleaning import SCENARIO, UNCORRECTED, joint_config
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.experiment.experiment import Experiment, OutsideTracer
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.trends import Trends
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.over_cleaning import OverCleaning
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.smooth_coherence import ObservedField, matching_spectra
from hybrid_mpi.sky.theory import Theory
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.scenario_maps import load_scenario_maps

WILD_SIGMAS = 6.0


@dataclass(frozen=True, eq=False)
class Forecast:
    """One ensemble of mocks, and the result files that hold it."""

    experiment: Experiment
    rows: Rows
    shell_rows: Mapping[str, Rows]  # each shell's part of `rows`, laid out as a lone map's
    theory: Theory | None  # of the shells that have an n(z)


def with_fitted_contamination(fit: ShellFit) -> Pipeline:
    """The shell's pipeline, injecting what was fitted. The shell's record gains the maps' hashes."""
    scenarios, record = {SCENARIO: fitted_scenario(fit.main)}, InputRecord()
    # The maps are read as those of forecast.toml will be, so that the two give the same mocks.
    maps = load_scenario_maps(scenarios, fit.shell.survey, record)
    fit.shell.record.hashes |= record.hashes
    return fit.shell.pipeline.injecting(scenarios, maps)


def joint_experiment(
    surveys: Surveys, fits: Sequence[ShellFit], pipelines: Mapping[str, Pipeline], theory: Theory | None
) -> Experiment:
    """The shells' `pipelines` on one sky, with the cross-spectra that the cleaned maps have."""
    outside = {name: own.field for name, own in surveys.outside.items()}
    cleaned = {
        fit.shell.name: ObservedField(fit.shell.survey.footprint, fit.main.after, fit.shell.survey.spectrum)
        for fit in fits
    }
    cross = matching_spectra(cleaned | outside, surveys.shared)
    configs = {name: own.config for name, own in pipelines.items()}
    return Experiment(
        joint_config(surveys.config, configs, cross, surveys.shared, fits[0].shell.band_width),
        pipelines,
        cross,
        shared=surveys.shared,
        outside={name: OutsideTracer(own.footprint, own.spectrum) for name, own in outside.items()},
        derivatives=theory.derivatives if theory and all(own.redshifts for own in surveys.shells) else None,
    )


def matching_theory(surveys: Surveys) -> Theory | None:
    """Theory for the shells that have an n(z), at the biases that give their own variance, with the windows.

    A cleaning does not depend on it, so if it is out of reach there is none, and a note says why.
    """
    if not (shells := [shell for shell in surveys.shells if shell.redshifts]):
        return None
    window = pixel_window(surveys.config.sky.nside)
    cosmology = (surveys.config.cosmology or Cosmology()).model_dump()
    known = [shell.name for shell in shells] + list(surveys.outside if shells == surveys.shells else ())
    try:
        terms = term_spectra({name: surveys.tracers()[name] for name in known}, len(window) - 1, cosmology)
    except InputError as error:
        surveys.record.notes.append(f"The null tests and the forecast's shifts leave out theory. {error}")
        return None
    measured = np.transpose([shell.survey.spectrum / window**2 for shell in shells])
    theory = terms.theory(terms.matching_bias(measured[: surveys.config.lmax + 1]))
    smoothing = {name: window**own.has_pixel_window for name, own in surveys.outside.items()}

    def windowed(spectra: Mapping[Pair, Floats]) -> dict[Pair, Floats]:
        return {
            (a, b): x * smoothing.get(a, window) * smoothing.get(b, window) for (a, b), x in spectra.items()
        }

    derivatives = {name: windowed(spectra) for name, spectra in theory.derivatives.items()}
    return Theory(windowed(theory.spectra), windowed(theory.without_f_nl), derivatives)


@dataclass(frozen=True, eq=False)
class ShellMocks:
    """One shell's mocks on which a method neither diverged nor went wild, each over its true n̄."""

    before: Floats  # these three are bandpowers
    after: Floats
    reference: Floats
    epsilon: Floats
    beta: Floats
    projections: Floats  # of the contaminated map
    observed_mean: Floats
    cleaned_mean: Floats
    trends: Trends  # of the cleaned map
    change: Floats  # after − reference, once the mock is over its own mean as a real map is
    flags: Integers
    mocks: Integers  # their indices
    diverged: int  # how many were left out for that
    wild: int  # and how many for an error far beyond that of the rest

    def __len__(self) -> int:
        return len(self.after)

    @property
    def total(self) -> int:
        return len(self) + self.diverged + self.wild

    def share(self, flag: Flag) -> float:
        return float(np.mean(self.flags & int(flag) != 0))

    def require_enough(self, method: str) -> None:
        if len(self) <= self.total / 2:
            raise RunError(
                f"The method {method!r} diverges on {self.total - len(self)} of {self.total} mocks of this "
                "map, so its errors cannot be measured. Choose another clean.method."
            )

    @classmethod
    def read(cls, rows: Rows, method: str) -> Self:
        kept = sound = rows.read("flags", SCENARIO, method) & int(Flag.DIVERGED) == 0

        def read(dataset: str, of: str | None = None) -> Any:
            return rows.read(dataset, SCENARIO, of)[kept]

        scale = (read("trends/reference_mean") / read("trends/mean", method))[:, None]
        reference = read("trends/reference_bandpower")
        change = scale**2 * read("trends/bandpower", method) - reference
        tame = ~wild_mocks(change, reference)
        kept = sound.copy()
        kept[sound] = tame
        return cls(
            before=read("trends/bandpower", UNCORRECTED),
            after=read("trends/bandpower", method),
            reference=reference[tame],
            epsilon=read("epsilon", method),
            beta=read("beta", method),
            projections=read("trends/observed_projections"),
            observed_mean=read("trends/mean", UNCORRECTED),
            cleaned_mean=read("trends/mean", method),
            trends=Trends(*(read(f"trends/{field.name}", method) for field in fields(Trends))),
            change=change[tame],
            flags=read("flags", method),
            mocks=rows.mocks(SCENARIO)[kept],
            diverged=int((~sound).sum()),
            wild=int((~tame).sum()),
        )


def wild_mocks(change: Floats, reference: Floats) -> Booleans:
    """Those whose error in some band dwarfs both the other mocks' errors and the statistical one."""
    if not len(change):
        return np.zeros(0, bool)
    usual = np.maximum(median_abs_deviation(change, scale="normal"), reference.std(axis=0))
    return ~(np.abs(change - np.median(change, axis=0)) <= WILD_SIGMAS * usual).all(axis=1)


@dataclass(frozen=True, eq=False)
class ExpectedErrors:
    """What cleaning leaves in the mocks. Arrays are shares of each band's power; NaN where noise hides it."""

    epsilon: Mapping[str, float]  # the amplitudes that were injected
    beta: Mapping[str, float]
    maps: list[str]  # which of the two maps were injected beside them
    diverged_mocks: int
    wild_mocks: int
    split_unknown_share: float
    bias: Floats
    bias_error: Floats
    scatter: Floats
    uncorrected_bias: Floats
    statistical_error: Floats


def expected_errors(pipeline: Pipeline, mocks: ShellMocks) -> ExpectedErrors:
    """Summarise the errors that cleaning leaves in the mocks. `pipeline` is the one that made the `mocks`."""
    scenario, reference = pipeline.config.scenarios[SCENARIO], mocks.reference
    cleaned = OverCleaning.from_mocks(reference + mocks.change, reference)
    level = np.where(np.isnan(cleaned.fraction), np.nan, reference.mean(axis=0))
    return ExpectedErrors(
        epsilon=scenario.epsilon,
        beta=scenario.beta,
        maps=[key for key in ("multiplicative", "additive") if getattr(scenario, key)],
        diverged_mocks=mocks.diverged,
        wild_mocks=mocks.wild,
        split_unknown_share=mocks.share(Flag.SPLIT_UNKNOWN),
        bias=-cleaned.fraction,
        bias_error=cleaned.fraction_error,
        scatter=cleaned.scatter / level,
        uncorrected_bias=-OverCleaning.from_mocks(mocks.before, reference).fraction,
        statistical_error=reference.std(axis=0, ddof=1) / level,
    )


def forecast_shifts(rows: Rows) -> Shifts:
    """The shifts of parameters, without the mocks on which a method diverged or went wild in any shell."""
    shells, mocks = [rows.shell(name) for name in rows.shells] or [rows], rows.mocks(SCENARIO)
    with rows._opened():
        wild = {
            method: np.any(
                [~np.isin(mocks, ShellMocks.read(shell, method).mocks) for shell in shells], axis=0
            )
            for method in rows.methods
        }
    return measure_shifts(rows, skip_diverged=True, wild=wild)
