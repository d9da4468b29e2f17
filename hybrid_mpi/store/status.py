"""How far a run has come, live or dead."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hybrid_mpi.common.lock import holder
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results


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


def read_status(path: Path, *, check_seals: bool = True) -> Status:
    with open_results(path) as file:
        states = audit(file).states if check_seals else file["status"][:]
        done = states == State.DONE
        started, finished = file["run_started"][:][done], file["finished"][:][done]
        causes: Counter[str] = Counter()
        for scenario, failed in enumerate(states == State.FAILED):
            if failed.any():
                causes.update(cause.decode(errors="replace") for cause in file["cause"][scenario][failed])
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
        running=holder(path),
        tasks_per_second=rate,
        seconds_left=np.count_nonzero(~done) / rate if rate else None,
        causes=dict(causes.most_common()),
    )
