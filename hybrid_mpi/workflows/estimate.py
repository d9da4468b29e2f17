"""What a run will cost, from a few of its tasks timed here."""

import resource
import sys
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_mpi.experiment.pipeline import stacked
from hybrid_mpi.experiment.tomography import Experiment, Tomography

TRIAL_NULL_MOCKS = 20
TRIAL_TASKS = 8
TRIAL_SECONDS = 20.0


@dataclass(frozen=True)
class Cost:
    tasks_timed: int
    task_seconds: float  # of CPU, on average
    start_up_seconds: float  # of CPU, for all the start-up mocks
    rank_bytes: int  # this process's peak, inputs included


def estimate_cost(pipeline: Experiment) -> Cost:
    """Leaves `pipeline` calibrated on too few mocks for any other use."""
    config = pipeline.config
    statistics: list[Any] = [pipeline.null_statistics(0)]  # the first of anything pays for compiling
    started = time.process_time()
    statistics += [pipeline.null_statistics(index) for index in range(1, TRIAL_NULL_MOCKS)]
    start_up = (time.process_time() - started) * config.hybrid.null_mocks / (TRIAL_NULL_MOCKS - 1)
    # Methods may invert a covariance between templates, which needs more mocks than templates.
    shells = pipeline.shells.values() if isinstance(pipeline, Tomography) else [pipeline]
    enough = min(config.hybrid.null_mocks, 3 * max(len(shell.survey.names) for shell in shells))
    pipeline.calibrate(
        stacked(statistics + [pipeline.null_statistics(index) for index in range(len(statistics), enough)])
    )

    names = list(config.scenarios)
    count = min(len(names), TRIAL_TASKS)
    chosen = [names[index] for index in np.linspace(len(names) - 1, 0, count).round().astype(int)]
    deadline = time.monotonic() + TRIAL_SECONDS

    def timed(scenario: str, mock: int) -> float:
        started = time.process_time()
        pipeline.run(scenario, mock)
        return time.process_time() - started

    seconds = []
    for scenario in chosen:
        # A task that may have compiled a kernel is timed again, unless it is too long for that to matter.
        # The second mock is another, since the first one's spectra are remembered.
        first = timed(scenario, 0)
        seconds.append(timed(scenario, min(1, config.mocks - 1)) if first < TRIAL_SECONDS else first)
        if time.monotonic() > deadline:
            break
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(len(seconds), float(np.mean(seconds)), start_up, peak)
