"""How far a run has come, live or dead."""

import time
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.lock import holder
from hybrid_mpi.common.tasks import Suspect
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results
from hybrid_mpi.store.suspects import read_suspects

TASKS_LISTED = 1000


@dataclass(frozen=True)
class Status:
    total: int
    done: int
    failed: int
    damaged: int | None  # None if the seals were not checked
    pending: int
    running: str | None  # the job that holds the file
    tasks_per_second: float | None  # in the latest job that finished a task
    seconds_left: float | None  # at that rate
    causes: dict[str, int]  # of the failures, commonest first
    failures: list[dict[str, object]]  # the scenario, mock and cause of the first failed tasks
    suspects: list[Suspect]  # unfinished tasks that were far slower or larger than the others, or cut off


def read_status(path: Path, *, check_seals: bool = True) -> Status:
    if not path.exists() and (job := holder(path)):
        raise InputError(f"{path} does not exist yet: a job ({job}) is starting up. Try again in a moment.")
    with open_results(path) as file:
        states = audit(file).states if check_seals else file["status"][:]
        done = states == State.DONE
        started, finished = file["run_started"][:][done], file["finished"][:][done]
        causes: Counter[str] = Counter()
        failures: list[dict[str, object]] = []
        scenarios, mocks = list(file["scenario"].asstr()[:]), file["mock"][:]
        for scenario, failed in enumerate(states == State.FAILED):
            if failed.any():
                own = [cause.decode(errors="replace") for cause in file["cause"][scenario][failed]]
                causes.update(own)
                failures += [
                    {"scenario": scenarios[scenario], "mock": int(mock), "cause": cause}
                    for mock, cause in zip(mocks[failed][: TASKS_LISTED - len(failures)], own, strict=False)
                ]
    running = holder(path)
    suspects = [
        replace(each, seconds=time.time() - each.started) if running and each.under_way else each
        for each in read_suspects(path)
        if each.scenario in scenarios and not done[scenarios.index(each.scenario), mocks == each.mock].all()
    ]
    rate = None
    if np.isfinite(started).any():
        latest = started == np.nanmax(started)
        rate = float(latest.sum() / max(np.nanmax(finished[latest] - started[latest]), 1e-6))
    counts = {state: int(np.count_nonzero(states == state)) for state in State}
    return Status(
        total=done.size,
        done=counts[State.DONE],
        failed=counts[State.FAILED],
        damaged=counts[State.DAMAGED] if check_seals else None,
        pending=counts[State.PENDING],
        running=running,
        tasks_per_second=rate,
        seconds_left=np.count_nonzero(~done) / rate if rate else None,
        causes=dict(causes.most_common()),
        failures=failures,
        suspects=suspects,
    )
