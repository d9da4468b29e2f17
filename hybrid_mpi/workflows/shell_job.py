"""The cleaning of one map, which is collective. Rank 0 fits and concludes; all ranks run mocks."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from hybrid_mpi.analysis.observed.comparison import MAX_LEFT_OUT, sets_to_leave_out
from hybrid_mpi.analysis.observed.findings import Findings, conclude, plain
from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.injected import fitted_scenario
from hybrid_mpi.analysis.observed.maps import CorrectedMaps, corrected_maps
from hybrid_mpi.analysis.observed.redshifts import clean_redshifts
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.console import duration
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import Pipeline, ScenarioMaps
from hybrid_mpi.files.maps.further import read_redshift_sums
from hybrid_mpi.parallel.stopping import Stopped
from hybrid_mpi.store.backlog import Backlog
from hybrid_mpi.store.resume import Plan
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.scenario_maps import load_scenario_maps
from hybrid_mpi.workflows.calibration import null_trends
from hybrid_mpi.workflows.ensemble import own_mocks, run_tasks
from hybrid_mpi.workflows.fitting import Shell, fitted, tried_fit, without_each
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.job import Job


@dataclass(frozen=True, eq=False)
class Cleaning:
    """One map's, on rank 0."""

    pipeline: Pipeline  # the forecast's
    account: InputRecord
    maps: CorrectedMaps
    findings: Findings
    fit: Fit


@contextmanager
def cleaning(
    job: Job,
    shell: Shell | None,
    forecast_file: Path,
    on_fit: Callable[[CorrectedMaps], None] = lambda _: None,
    on_forecast: Callable[[Pipeline], None] = lambda _: None,
) -> Iterator[Cleaning | None]:
    """Rank 0 gives the `shell`, and gets its cleaning for as long as the ranks share its arrays.

    `on_fit` gets the corrected maps before the forecast, which takes far longer than they do. `on_forecast`
    gets that forecast's pipeline, on every rank.
    """
    world, console = job.world, job.console
    if shell is not None:
        for note in shell[1].notes:
            console.say(note)
        for warning in shell[1].warnings:  # now, so that a long job on doubtful input can be stopped
            console.warn(warning)
    with ExitStack() as stack:
        pipeline, account, fit = stack.enter_context(fitted(job, shell))
        config, survey = pipeline.config, pipeline.survey
        corrected = world.on_root(lambda: None if fit is None else corrected_maps(survey, fit))

        def start() -> tuple[dict[str, Scenario], ScenarioMaps]:
            assert fit is not None
            assert corrected is not None
            on_fit(corrected)
            console.say(
                f"Cleaned with {config.clean.method!r}. Errors and the forecast need {config.mocks} mocks."
            )
            # The maps are read as those of forecast.toml will be, so that the two give the same mocks.
            scenarios, told = {SCENARIO: fitted_scenario(fit, survey)}, InputRecord()
            maps = load_scenario_maps(scenarios, survey, told)
            account.hashes |= told.hashes
            return scenarios, maps

        injected = stack.enter_context(world.sharing(world.on_root(start)))
        forecasting = world.each(lambda: pipeline.injecting(*injected))
        on_forecast(forecasting)
        run_forecast(job, forecasting, account, forecast_file)
        nulls = null_trends(job, pipeline)

        def finish() -> Cleaning:
            assert fit is not None
            assert corrected is not None
            others = {
                name: tried_fit(pipeline, name)
                for name in config.clean.compare
                if name != config.clean.method
            }
            fits = {config.clean.method: fit, **others}
            with (rows := Rows(forecast_file))._opened():
                findings = conclude(forecasting, account, fits, corrected, rows, nulls)
            return Cleaning(forecasting, account, corrected, _with_redshifts(pipeline, fit, findings), fit)

        done = world.on_root(finish)
        if config.clean.compare:
            _leave_out_templates(job, pipeline, done.findings if done else None)
        yield done


def _with_redshifts(pipeline: Pipeline, fit: Fit, findings: Findings) -> Findings:
    config, survey, summary = pipeline.config, pipeline.survey, findings.summary
    assert config.sky.counts is not None
    assert survey.counts is not None
    if not config.clean.redshift_fluctuations:
        return findings
    sums = read_redshift_sums(config.sky.counts, survey.footprint, survey.frame, survey.counts)
    if sums is None or not sums[0].any():
        return findings
    found = clean_redshifts(
        pipeline.estimators, fit, *sums, mocks=config.mocks, n_sigma=config.hybrid.n_sigma, seed=config.seed
    )
    summary["redshift_fluctuations"] = plain(found.summary)
    summary["warnings"] += found.warnings
    summary["notes"] += found.notes
    if sums[1] is None:
        summary["warnings"].append(
            "The spectra of the redshift fluctuations hold their shot noise, since the counts' file does "
            "not state it. Make it again with `hybrid-mpi maps` to have it removed."
        )
    return replace(findings, redshifts=found)


def _leave_out_templates(job: Job, pipeline: Pipeline, findings: Findings | None) -> None:
    summary = findings.summary if findings else {}
    sets = job.world.broadcast(
        sets_to_leave_out(summary["templates"], summary["groups"]) if findings else None
    )
    if findings and sets:
        job.console.say(f"Leaving out {min(len(sets), MAX_LEFT_OUT)} template(s) or group(s) in turn.")
    if findings and len(sets) > MAX_LEFT_OUT:
        summary["notes"].append(
            f"Of {len(sets)} templates and groups, the first {MAX_LEFT_OUT} were left out in turn."
        )
    summary["leave_out"] = plain(
        without_each(job, pipeline, sets[:MAX_LEFT_OUT], findings.bandpowers if findings else None)
    )


def run_forecast(job: Job, pipeline: Experiment, account: InputRecord, path: Path) -> None:
    """Takes up the file of an earlier job. Raises Stopped if tasks are left."""

    def prepare() -> Backlog:
        header = describe_run(pipeline, account, own_mocks(pipeline.config))
        try:
            plan = Plan(path, header, job.console)
        except InputError:
            if not path.exists():
                raise
            job.console.say("The earlier job's forecast is of another fit, so it begins again.")
            path.unlink()
            plan = Plan(path, header, job.console)
        return plan.carry_out(pipeline.calibration)

    backlog = job.world.on_root(prepare)
    tally = run_tasks(job, pipeline.steps, backlog, path, plugins=bool(pipeline.config.plugins))

    def verdict() -> None:
        if tally.stopped_by:
            raise Stopped(tally.stopped_by)
        job.console.say(f"The forecast: {tally}, after {duration(tally.seconds)}.")
        if tally.failed:
            raise RunError(
                f"A method failed on {tally.failed} mock(s), first with {tally.first_cause}. "
                "No output is written or replaced. Mend that method, or leave it out if it is only compared."
            )

    job.world.on_root(verdict)
