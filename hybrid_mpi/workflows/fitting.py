"""Fits of the observed map, which are collective because every set of methods must be calibrated first."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.bandpowers import MeasuredBandpowers, cleaned_bandpowers
from hybrid_mpi.analysis.observed.comparison import left_out
from hybrid_mpi.analysis.observed.fit import Fit, check_mean_count, fit_map
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.config.settings import Config
from hybrid_mpi.config.sources import SpectrumSource
from hybrid_mpi.experiment.injection import PLAIN_VIEW, View
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.spectra import band_means
from hybrid_mpi.survey.observed_spectrum import smooth_spectrum_of
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.workflows.calibration import distributed
from hybrid_mpi.workflows.job import Job
from hybrid_mpi.workflows.loading import load_inputs

Shell = tuple[Pipeline, InputRecord]
MAX_ROUNDS = 3
TOO_ROUGH = 1.25


def load_shell(config: Config) -> Shell:
    pipeline, account = load_inputs(config)
    check_mean_count(config.clean.mean_count, pipeline.survey)
    return pipeline, account


def fit_with(pipeline: Pipeline, name: str, view: View = PLAIN_VIEW) -> Fit:
    """A plug-in's bug becomes a RunError, so that the job ends in good order."""
    method = pipeline.method_sets[view].methods[name]
    try:
        return fit_map(pipeline.survey, name, method, pipeline.config.clean.mean_count)
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(
            f"The method {name!r} failed on the observed map:\n{traceback.format_exc()}"
        ) from error


def tried_fit(pipeline: Pipeline, name: str, view: View = PLAIN_VIEW) -> Fit | RunError:
    try:
        return fit_with(pipeline, name, view)
    except RunError as error:
        return error


@contextmanager
def fitted(job: Job, shell: Shell | None) -> Iterator[tuple[Pipeline, InputRecord, Fit | None]]:
    """The calibrated pipeline on every rank, and the account and the fit on rank 0.

    A spectrum that was measured after a linear cleaning may hold what that left. Mocks that rough would blind
    the method and the null tests, so it is measured again from the method's own map until it stops falling.
    """
    world = job.world
    measured = shell is not None and shell[0].config.sky.spectrum is None
    for rounds_left in reversed(range(MAX_ROUNDS)):
        loaded, account = shell or (None, InputRecord())
        with distributed(job, loaded) as pipeline:
            fit = world.on_root(partial(fit_with, pipeline, pipeline.config.clean.method))
            shell = None
            if rounds_left:
                # From rank 0's own pipeline: the shared one's arrays end with this block.
                shell = world.on_root(partial(_with_smoother_mocks, loaded if measured else None, fit))
            if world.broadcast(shell is None):
                yield pipeline, account, fit
                return


def _with_smoother_mocks(pipeline: Pipeline | None, fit: Fit | None) -> Shell | None:
    if pipeline is None or fit is None:
        return None
    footprint, config = pipeline.survey.footprint, pipeline.config
    cleaned = fit.cleaned.divided_by(fit.cleaned_mean / fit.observed_mean)
    if fit.correction.changes_nothing or cleaned.noise is None:
        return None
    spectrum = smooth_spectrum_of(cleaned, pipeline.spectra)
    noise = pipeline.spectra.shot_noise(cleaned.noise) / footprint.power_fraction
    edges = np.append(2, 12 * 2 ** np.arange(int(np.log2((footprint.lmax + 1) / 12)) + 1))
    old, new = (band_means(each + noise, edges) for each in (pipeline.survey.spectrum, spectrum.cl))
    if (old < TOO_ROUGH * new).all():
        return None
    sky = config.sky.model_copy(update={"spectrum": SpectrumSource.model_validate(spectrum.cl)})
    pipeline, account = load_shell(config.model_copy(update={"sky": sky}))
    account.warnings += spectrum.warnings
    account.notes += [
        *spectrum.notes,
        f"sky.spectrum was measured from the map after {config.clean.method!r}, since a linear cleaning left "
        "the lognormal mocks too rough.",
    ]
    return pipeline, account


def without_each(
    job: Job, pipeline: Pipeline, sets: Sequence[Sequence[str]], main: MeasuredBandpowers | None
) -> list[dict[str, Any]]:
    """The change in the bandpowers when the method is not offered each of `sets`. Rank 0 has `main`."""
    config, survey, found = pipeline.config, pipeline.survey, []

    def leave_out(names: Sequence[str]) -> None:
        if set(names) >= set(survey.names[: survey.own_templates]):
            if main is not None:
                found.append(left_out(names, main.before, main))
            return
        scenario = Scenario(withhold=tuple(names))
        alone = {"methods": (config.clean.method,), "scenarios": {"": scenario}, "trends": None}
        built = job.world.on_root(lambda: Pipeline(config.model_copy(update=alone), survey))
        with distributed(job, built) as other:

            def refit() -> None:
                assert main is not None
                fit = tried_fit(other, config.clean.method, other.injections[""].view)
                bandpowers = cleaned_bandpowers(other.estimators, fit) if isinstance(fit, Fit) else None
                found.append(left_out(names, bandpowers, main))

            job.world.on_root(refit)

    for names in sets:
        leave_out(names)
    return found
