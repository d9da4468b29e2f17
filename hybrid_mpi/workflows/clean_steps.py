"""The two steps of `clean` that need the workers: the fit, for its calibration, and the forecast."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.cleaning.comparison import MAX_LEFT_OUT, sets_to_leave_out
from hybrid_mpi.cleaning.fit import Caller, MapFit, ShellFit, corrected_maps, fit_map, tried_fit
from hybrid_mpi.cleaning.forecast import (
    Forecast,
    joint_experiment,
    matching_theory,
    with_fitted_contamination,
)
from hybrid_mpi.cleaning.surveys import ObservedShell, Surveys
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import duration
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import NULL_TRENDS, Pipeline
from hybrid_mpi.files.folder import writing
from hybrid_mpi.parallel.stopping import Stopped
from hybrid_mpi.products.clean_folder import FORECAST, folder_of
from hybrid_mpi.store.creation import extract_shell
from hybrid_mpi.store.resume import Plan
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.workflows.calibration import calibrated
from hybrid_mpi.workflows.ensemble import fill, own_mocks
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.isolation import isolated
from hybrid_mpi.workflows.job import Workers


def fit(
    surveys: Surveys, workers: Workers, checkpoints: Path | None = None, *, for_tests: bool = True
) -> list[ShellFit]:
    """Calibrate the methods for each shell and clean its map. `checkpoints` keeps the calibrations.

    Unless it is `for_tests`, the start-up mocks are spared what only the null tests need.
    """
    fits = []
    for shell in surveys.shells:
        if not surveys.lone:
            workers.console.say(f"Shell {shell.name}:")
        shell.record.tell(workers.console)
        fits.append(_fit_shell(shell, workers, checkpoints, NULL_TRENDS if for_tests else ()))
    return fits


def _fit_shell(
    shell: ObservedShell, workers: Workers, checkpoints: Path | None, also: Sequence[str]
) -> ShellFit:
    clean = shell.config.clean
    pipeline, statistics = (
        (shell.pipeline, {})
        if shell.survey.for_weights
        else calibrated(shell.pipeline, workers, checkpoints, also)
    )
    apart = partial(_apart, pipeline, workers, checkpoints)
    main = fit_map(pipeline, clean.method, call=apart(clean.method))
    return ShellFit(
        shell,
        pipeline,
        statistics,
        main,
        corrected_maps(main),
        compared={
            name: tried_fit(pipeline, name, call=apart(name))
            for name in clean.compare
            if name != clean.method
        },
        left_out=dict(_without_each(shell, main, workers, checkpoints)) if clean.compare else {},
    )


def _apart(pipeline: Pipeline, workers: Workers, checkpoints: Path | None, method: str) -> Caller:
    """A method's crash or hang on the observed map is named, and blamed, as it would be in a task."""
    step, notes = f"The fit of {method} to the observed map", checkpoints and checkpoints / "fits"
    return partial(
        isolated, workers.job, pipeline.config, step, method, notes, known=[pipeline.survey.footprint]
    )


def _without_each(
    shell: ObservedShell, main: MapFit, workers: Workers, checkpoints: Path | None
) -> Iterator[tuple[tuple[str, ...], Floats | None]]:
    """The cleaned pseudo-spectrum when the method is not offered a template, or a group of them."""
    survey, sets = shell.survey, sets_to_leave_out(shell.pipeline, main)
    if sets:
        workers.console.say(f"Leaving out {min(len(sets), MAX_LEFT_OUT)} template(s) or group(s) in turn.")
    if len(sets) > MAX_LEFT_OUT:
        shell.record.notes.append(
            f"Of {len(sets)} templates and groups, the first {MAX_LEFT_OUT} were left out in turn."
        )
    for names in sets[:MAX_LEFT_OUT]:
        if set(names) >= set(survey.names[: survey.own_templates]):
            yield names, main.spectrum(shell.pipeline.estimators, "before")
            continue
        alone = {"methods": (main.method,), "scenarios": {SCENARIO: Scenario(withhold=names)}, "trends": None}
        other, _ = calibrated(Pipeline(shell.config.model_copy(update=alone), survey), workers, checkpoints)
        apart = _apart(other, workers, checkpoints, main.method)
        again = tried_fit(other, main.method, other.injections[SCENARIO].view, apart)
        yield names, again.spectrum(other.estimators, "after") if isinstance(again, MapFit) else None


def simulate(surveys: Surveys, fits: Sequence[ShellFit], workers: Workers, folder: Path) -> list[Forecast]:
    """Give mocks the fitted contamination and clean them, into result files under `folder`.

    All shells share one forecast, unless they are not measured together: then each has its own.
    """
    config = surveys.config
    workers.console.say(
        f"Cleaned with {config.clean.method!r}. Errors and the forecast need {config.mocks} mocks."
    )
    pipelines = {fit.shell.name: with_fitted_contamination(fit) for fit in fits}
    alone = {name: Experiment.of(pipeline, name) for name, pipeline in pipelines.items()}
    paths = {name: folder / folder_of(surveys, name) / FORECAST for name in pipelines}
    theory = matching_theory(surveys)
    if not surveys.joint:
        forecasts = []
        for fit in fits:
            name = fit.shell.name
            rows = _run_forecast(alone[name], [fit], fit.shell.record, paths[name], workers)
            forecasts.append(Forecast(alone[name], rows, {name: rows}, theory))
        return forecasts

    experiment = joint_experiment(surveys, fits, pipelines, theory)
    hashes = {
        f"{key} of shell {fit.shell.name}": x for fit in fits for key, x in fit.shell.record.hashes.items()
    }
    surveys.record.hashes |= hashes
    record = replace(surveys.record, warnings=surveys.record.warnings + experiment.warnings)
    rows = _run_forecast(experiment, fits, record, folder / FORECAST, workers)
    for fit in fits:
        header = describe_run(alone[name := fit.shell.name], fit.shell.record, own_mocks(config))
        with writing():
            extract_shell(
                rows.path, name, paths[name], replace(header, calibration=fit.calibrated.calibration)
            )
    return [Forecast(experiment, rows, {name: Rows(path) for name, path in paths.items()}, theory)]


def _run_forecast(
    experiment: Experiment, fits: Sequence[ShellFit], record: InputRecord, path: Path, workers: Workers
) -> Rows:
    """Run the forecast's mocks, taking up an earlier job's file. Raises Stopped if tasks are left."""
    console, header = workers.console, describe_run(experiment, record, own_mocks(experiment.config))
    try:
        plan = Plan(path, header, console)
    except InputError:
        if not path.exists():
            raise
        console.say("The earlier job's forecast is of another fit, so it begins again.")
        path.unlink()
        plan = Plan(path, header, console)
    known = {  # among several shells the same statistics go by other names
        name: values
        for fit, shell in zip(fits, experiment.shells.values(), strict=True)
        for name, values in zip(shell.statistics, fit.calibrated.calibration.values(), strict=True)
    }
    tally = workers.ask(fill, experiment, path, plan=plan, known=known)
    if cause := tally.stopped_by or workers.job.stop.signal:
        raise Stopped(cause)
    console.say(f"The forecast: {tally}, after {duration(tally.seconds)}.")
    if tally.failed:
        raise RunError(
            f"A method failed on {tally.failed} mock(s), first with {tally.first_cause}. "
            "No output is written or replaced. Mend that method, or leave it out if it is only compared."
        )
    return Rows(path)
