"""What a result file still lacks: its unfinished tasks, the suspects among them, and how far it has come."""

import json
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, replace
from math import isfinite
from pathlib import Path

import numpy as np

from hybrid_mpi.common.console import byte_size, duration
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.safe_writing import holder, replacing
from hybrid_mpi.common.tasks import Fault, Suspect, Task
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results, read_layout

STRIKES = 2  # a task that has ended so many jobs is recorded as failed
TASKS_LISTED = 1000


def _sidecar(path: Path, ending: str = "") -> Path:
    """The suspects are noted beside the result file, whose metadata must not change during a run."""
    return path.with_name(f"{path.name}.watch{ending}")


def save_suspects(path: Path, suspects: Sequence[Suspect]) -> None:
    with suppress(OSError):  # a run is worth more than its notes
        _sidecar(path, ".draft").unlink(missing_ok=True)
        if not suspects:
            _sidecar(path).unlink(missing_ok=True)
            return
        with replacing(_sidecar(path), _sidecar(path, ".draft")) as draft:
            draft.write_text(json.dumps([asdict(each) for each in suspects]))


def read_suspects(path: Path) -> list[Suspect]:
    """Damaged notes are ignored, which only gives those tasks another chance."""
    try:
        suspects = [Suspect(**entry) for entry in json.loads(_sidecar(path.resolve()).read_bytes())]
    except (OSError, ValueError, TypeError):
        return []
    return suspects if all(map(_is_sound, suspects)) else []


def _is_sound(suspect: Suspect) -> bool:
    scenario, mock, method, *numbers = astuple(suspect)
    texts = isinstance(scenario, str) and isinstance(method, str | None)
    return texts and all(isinstance(x, int | float) and isfinite(x) for x in (mock, *numbers))


def after_their_job(suspects: Sequence[Suspect]) -> list[Suspect]:
    """A suspect that is still under way was killed with its job. That counts only if it held much memory."""
    return [
        replace(each, under_way=False, strikes=each.strikes + (each.under_way and each.memory > 0))
        for each in suspects
    ]


def fault_of(suspect: Suspect) -> Fault | None:
    """The fault to record, in place of running the task again, once it has ended enough jobs."""
    if suspect.strikes < STRIKES:
        return None
    if suspect.memory:
        held = byte_size(suspect.memory)
        cause = f"crashed: {suspect.strikes} jobs were killed, probably for lack of memory, as it held {held}"
    else:
        cause = f"hung: {suspect.strikes} jobs had to cut it off, the last after {duration(suspect.seconds)}"
    return Fault(suspect.method, cause)


class Backlog:
    """The unfinished rows among `mocks`: mock by mock, to balance a partial file.

    Those that were suspected in an earlier job come late, and failed ones last, to hold up no other.
    """

    def __init__(self, path: Path, mocks: np.ndarray) -> None:
        self.as_found = path.stat()
        self.requeues_for_retries = True  # not under --redo, which the next job would then begin anew
        with open_results(path) as file:
            self._layout, self.found = read_layout(file), audit(file)
            done = self.found.states == State.DONE
            self.usual_seconds = float(file["seconds"][:][done].mean()) if done.any() else None
        labels = self._layout.labels
        self.total = len(mocks) * self._layout.rows[0]
        self.scenarios = self._layout.rows[0]
        self.suspects, self._faults = [], {}
        failed = self.found.states == State.FAILED
        turn = 2 * failed.astype(np.int8)
        for suspect in after_their_job(read_suspects(path)):
            if suspect.scenario in labels["scenario"] and suspect.mock in labels["mock"]:
                row = (
                    labels["scenario"].index(suspect.scenario),
                    int(labels["mock"].searchsorted(suspect.mock)),
                )
                if not done[row]:
                    self.suspects.append(suspect)
                    self._faults[row] = fault_of(suspect)
                    turn[row] = 0 if self._faults[row] else max(turn[row], 1)
        left = ~done.T & np.isin(labels["mock"], mocks)[:, None]
        self.retries = int(np.count_nonzero(left & failed.T))
        self._rows = np.concatenate([np.argwhere(left & (now == turn.T)) for now in range(3)])

    def awaits(self, method: str) -> bool:
        """Whether some task has yet to try `method`. One that has failed has had its turn."""
        lacking = ~self.found.intact[..., self._layout.labels["method"].index(method)]
        return bool((lacking & (self.found.states == State.PENDING)).any())

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Task]:
        labels, found = self._layout.labels, self.found
        for mock, scenario in self._rows:
            row = (int(scenario), int(mock))
            methods = tuple(
                name for name, ok in zip(labels["method"], found.intact[row], strict=True) if not ok
            )
            retry = bool(found.states[row] == State.FAILED)
            name, index = labels["scenario"][scenario], int(labels["mock"][mock])
            yield Task(row, name, index, methods, retry, self._faults.get(row))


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
