"""What a run or a cleaning will cost, from a few of its steps timed here."""

import resource
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import NULL_TRENDS, Pipeline, stacked
from hybrid_mpi.parallel.child import fork_obstacle
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.scenario_maps import load_scenario_maps

TRIAL_NULL_MOCKS = 20
TRIAL_TASKS = 8
TRIAL_SECONDS = 20.0
# Rough costs of the map's fit, its errors and the report, from a profile of WISE × SuperCOSMOS at Nside 256.
ASSESSMENT_TASKS, REPORT_SECONDS, REPORT_BYTES = 10, 10.0, 250e6


@dataclass(frozen=True)
class Cost:
    tasks_timed: int
    task_seconds: float  # of CPU, on average
    other_seconds: float  # of CPU, for the start-up mocks and all else that is not a task
    rank_bytes: float  # this process's peak, inputs included
    fork_obstacle: str | None  # what calibrating has started that a fork would lose
    shell_bytes: float = 0.0  # the part of that peak that one shell's fit and mocks add to a cleaning


def cost_of_shells(costs: Sequence[Cost]) -> Cost:
    """The cost of cleaning several shells in one job, whose tasks each hold a mock of every shell."""
    return Cost(
        min(cost.tasks_timed for cost in costs),
        sum(cost.task_seconds for cost in costs),
        sum(cost.other_seconds for cost in costs),
        max(cost.rank_bytes - cost.shell_bytes for cost in costs) + sum(cost.shell_bytes for cost in costs),
        None,
    )


def cost_of_run(experiment: Experiment) -> Cost:
    """Time a few of the run's tasks and start-up mocks.

    This leaves `experiment` calibrated on too few mocks for any other use.
    """
    threads, names = threading.enumerate(), list(experiment.config.scenarios)
    start_up = sum(_calibrate_roughly(shell, ()) for shell in experiment.shells.values())
    obstacle = fork_obstacle(threads)
    places = np.linspace(len(names) - 1, 0, min(len(names), TRIAL_TASKS)).round().astype(int)
    seconds = _time_tasks(experiment, [names[place] for place in places])
    return Cost(len(seconds), float(np.mean(seconds)), start_up, _peak_bytes(), obstacle)


def cost_of_cleaning(set_up_seconds: float, experiment: Experiment) -> Cost:
    """Time the cleaning of one shell, whose mocks are given what a rough fit of its map finds.

    A method may take many times longer on a contaminated mock than on a clean one.
    """
    from hybrid_mpi.cleaning.fit import fit_map, fitted_scenario

    threads, (shell,) = threading.enumerate(), experiment.shells.values()
    start_up = _calibrate_roughly(shell, NULL_TRENDS)
    calibrated_bytes = _peak_bytes()
    obstacle = fork_obstacle(threads)
    scenarios = {SCENARIO: fitted_scenario(fit_map(shell, shell.config.clean.method))}
    forecast = shell.injecting(scenarios, load_scenario_maps(scenarios, shell.survey, InputRecord()))
    task = float(np.mean(seconds := _time_tasks(Experiment.of(forecast), [SCENARIO] * 3)))
    other = set_up_seconds + start_up + ASSESSMENT_TASKS * task + REPORT_SECONDS
    return Cost(
        len(seconds), task, other, _peak_bytes() + REPORT_BYTES, obstacle, _peak_bytes() - calibrated_bytes
    )


def _calibrate_roughly(shell: Pipeline, also: Sequence[str]) -> float:
    """Returns the CPU seconds that all the start-up mocks would take."""
    statistics = [shell.null_statistics(0)]  # the first of anything pays for compiling
    mocks = shell.config.hybrid.null_mocks
    each = [
        _seconds(partial(shell.null_statistics, index, [*shell.statistics, *also])) for index in (1, 2, 3)
    ]
    # Methods may invert a covariance between templates, which needs more mocks than templates.
    enough = max(TRIAL_NULL_MOCKS, min(mocks, 3 * len(shell.survey.names)))
    shell.calibrate(stacked([*statistics, *map(shell.null_statistics, range(1, enough))]))
    return mocks * float(np.median(each))


def _time_tasks(experiment: Experiment, scenarios: Sequence[str]) -> list[float]:
    """A task that may have compiled a kernel is timed again, unless it is too long for that to matter."""
    seconds, seen, deadline = list[float](), set[str](), time.monotonic() + TRIAL_SECONDS
    for at, scenario in enumerate(scenarios):
        # Each timing takes another mock, since the spectra of the last few are remembered.
        mock, first = min(at + 1, experiment.config.mocks - 1), 0.0
        if scenario not in seen:
            first = _seconds(partial(experiment.run, scenario, 0))
        seen.add(scenario)
        seconds.append(first if first > TRIAL_SECONDS else _seconds(partial(experiment.run, scenario, mock)))
        if time.monotonic() > deadline:
            break
    return seconds


def _seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
