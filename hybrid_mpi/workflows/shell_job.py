"""The cleaning of one map, which is collective. Rank 0 fits and concludes; all ranks run mocks."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hybrid_mpi.analysis.observed.findings import Findings, conclude
from hybrid_mpi.analysis.observed.fit import Fit, check_mean_count, fit_map, fitted_scenario
from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.analysis.observed.maps import CorrectedMaps, corrected_maps
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.wording import duration
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.injection import PLAIN_VIEW
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.trends import Trends
from hybrid_mpi.store.resume import prepare_file
from hybrid_mpi.survey.account import Account
from hybrid_mpi.workflows.ensemble import Job, distributed, own_mocks, run_tasks
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.loading import load_inputs

Shell = tuple[Pipeline, Account]


@dataclass(frozen=True, eq=False)
class Cleaning:
    """One map's, on rank 0."""

    pipeline: Pipeline  # the forecast's
    account: Account
    maps: CorrectedMaps
    findings: Findings


def load_shell(config: Config) -> Shell:
    pipeline, account = load_inputs(config)
    check_mean_count(config.clean.mean_count, pipeline.survey)
    return pipeline, account


@contextmanager
def cleaning(
    job: Job,
    shell: Shell | None,
    forecast_file: Path,
    on_fit: Callable[[CorrectedMaps], None] = lambda _: None,
) -> Iterator[Cleaning | None]:
    """Rank 0 gives the `shell`, and gets its cleaning for as long as the ranks share its arrays.

    `on_fit` gets the corrected maps before the forecast, which takes far longer than they do.
    """
    world, console = job.world, job.console
    loaded, account = shell or (None, Account())
    if loaded is not None:
        for note in account.notes:
            console.say(note)
        for warning in account.warnings:  # now, so that a long job on doubtful input can be stopped
            console.warn(warning)
        console.say(f"Calibrating on {loaded.config.hybrid.null_mocks} uncontaminated mocks.")
    with distributed(world, loaded) as pipeline:
        config, survey, meter = pipeline.config, pipeline.survey, pipeline.instruments.meter
        assert meter is not None
        name = config.clean.method

        def start() -> Fit:
            with _method_errors(name):
                fit = fit_map(
                    survey, name, pipeline.toolkits[PLAIN_VIEW].methods[name], config.clean.mean_count
                )
            on_fit(corrected_maps(survey, fit))
            console.say(f"Cleaned with {name!r}. Errors and the forecast need {config.mocks} mocks.")
            return fit

        fit = world.on_root(start)
        scenario = world.broadcast(world.on_root(lambda: fitted_scenario(fit, survey) if fit else None))
        forecasting = world.each(lambda: pipeline.injecting({SCENARIO: scenario}, {}))
        _run_forecast(job, forecasting, account, forecast_file)
        nulls = world.map(
            lambda index: meter(pipeline.null_mock(index).density), range(config.hybrid.null_mocks)
        )

        def finish() -> Cleaning:
            assert fit is not None
            forecast = Forecast.read(Rows(forecast_file), name)
            findings = conclude(forecasting, account, fit, forecast, Trends.stacked(nulls))
            return Cleaning(forecasting, account, corrected_maps(survey, fit), findings)

        yield world.on_root(finish)


def _run_forecast(job: Job, pipeline: Pipeline, account: Account, path: Path) -> None:
    backlog = job.world.on_root(
        lambda: prepare_file(path, describe_run(pipeline, account, own_mocks(pipeline.config)), job.console)
    )
    tally = run_tasks(job, pipeline.run, backlog, path)

    def verdict() -> None:
        job.console.say(f"The forecast: {tally}, after {duration(tally.seconds)}.")
        if tally.failed:
            raise RunError(
                f"The method failed on {tally.failed} mock(s), first with {tally.first_cause}. "
                "No output is written or replaced."
            )

    job.world.on_root(verdict)


@contextmanager
def _method_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(
            f"The method {name!r} failed on the observed map:\n{traceback.format_exc()}"
        ) from error
