"""One shell's part of the job, which is collective. Rank 0 fits and writes; all ranks run mocks."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis.observed.findings import conclude
from hybrid_mpi.analysis.observed.fit import Fit, fit_map, fitted_scenario
from hybrid_mpi.analysis.observed.maps import corrected_maps
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.files.folder import DRAFT, writing
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.stopping import StopRequest
from hybrid_mpi.products import clean_folder as output
from hybrid_mpi.products.galaxy_weights import write_weights
from hybrid_mpi.store.resume import prepare_file
from hybrid_mpi.workflows.forecast import Forecast, in_order
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.run import RunOptions, distribute, own_mocks, run_tasks


def clean_shell(
    world: World, name: str, loaded: Pipeline | None, folder: Path, options: RunOptions
) -> dict[str, Any] | None:
    console = _DraftConsole()
    if loaded is not None:
        for note in (*([f"Shell {name}:"] if name else []), *loaded.survey.notes):
            console.say(note)
        for warning in loaded.survey.warnings:  # now, so that a long job on doubtful input can be stopped
            console.warn(warning)
        console.say(f"Calibrating on {loaded.config.hybrid.null_mocks} uncontaminated mocks.")
    pipeline = distribute(world, loaded)
    config, survey = pipeline.config, pipeline.survey
    notes: list[str] = []
    warnings: list[str] = []

    def start() -> Fit:
        with _method_errors(config.clean.method):
            fit = fit_map(pipeline)
        # Before the forecast, since some faults of a catalogue show only at its last row.
        with writing():
            weighted = write_weights(
                folder, config.clean, corrected_maps(survey, fit), survey.frame, config.sky
            )
        notes[:], warnings[:] = weighted.notes, weighted.warnings
        console.say(
            f"Cleaned with {config.clean.method!r}. Errors and the forecast need {config.mocks} mocks."
        )
        return fit

    fit = world.on_root(start)
    forecast = Forecast(pipeline, world.broadcast(fitted_scenario(fit, survey) if fit else None))
    _run_forecast(world, forecast, folder / output.FORECAST, console, options)
    trials = in_order(world.everyone(forecast.trials))
    uncontaminated = world.map(forecast.null_trends, range(config.hybrid.null_mocks))

    def finish() -> dict[str, Any]:
        assert fit is not None
        findings = conclude(forecast, fit, trials, uncontaminated)
        findings.summary["notes"] += notes
        findings.summary["warnings"] += warnings
        with writing():
            return output.write_shell(folder, name, pipeline, findings, corrected_maps(survey, fit))

    return world.on_root(finish)


def _run_forecast(
    world: World, forecast: Forecast, path: Path, console: Console, options: RunOptions
) -> None:
    pipeline = forecast.pipeline
    backlog = world.on_root(
        lambda: prepare_file(path, describe_run(pipeline, own_mocks(pipeline.config)), console)
    )
    failed = run_tasks(
        world, forecast.run, backlog, path, stop=StopRequest(), console=console, options=options
    )

    def verdict() -> None:
        if failed:
            raise RunError("The method failed on mocks, as told above. No output is written or replaced.")

    world.on_root(verdict)


@contextmanager
def _method_errors(name: str) -> Iterator[None]:
    """A plug-in's bug ends every rank in good order, so that the draft is removed."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(
            f"The method {name!r} failed on the observed map:\n{traceback.format_exc()}"
        ) from error


@dataclass(frozen=True)
class _DraftConsole(Console):
    """Passes on an ensemble's messages, less its draft folder and its advice to resume."""

    def say(self, text: str) -> None:
        if not text.startswith("error: "):
            super().say(text.replace(f"/{DRAFT}/", "/"))
