"""The master's decisions: which tasks go out next, how many at once, and when to stop. No MPI."""

import itertools
from collections.abc import Iterator
from typing import Protocol

from hybrid_mpi.common.tasks import Outcome, Task
from hybrid_mpi.parallel.progress import Progress
from hybrid_mpi.parallel.stopping import StopRequest

HOPELESS_AFTER = 10
# Tasks are batched so that the master has about this many seconds for each message.
MESSAGE_INTERVAL = 0.002
SHORTEST_BATCH = 0.05  # seconds of work
LARGEST_BATCH = 256


class Backlog(Protocol):
    """The tasks that are left, in the order in which they should go out."""

    scenarios: int

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Task]: ...


def batch_seconds(workers: int) -> float:
    return max(SHORTEST_BATCH, MESSAGE_INTERVAL * workers)


class Schedule:
    def __init__(self, backlog: Backlog, workers: int, stop: StopRequest, progress: Progress) -> None:
        self._tasks, self._unsent = iter(backlog), len(backlog)
        self._workers, self._stop, self._progress = workers, stop, progress
        # Every scenario gets its chance before a run is given up.
        self._patience = max(HOPELESS_AFTER, 2 * backlog.scenarios)
        self._new_failures = self._ended = 0
        self._seconds = 0.0
        self.stopped_by: str | None = None
        self.hopeless = False

    def next_batch(self) -> list[Task]:
        """Empty when the worker may go."""
        # A job that spent its time starting up still does one round, or it could be requeued for ever.
        late = self._stop.out_of_time and self._ended > 0
        self.stopped_by = self.stopped_by or self._stop.signal or ("the time limit" if late else None)
        if self.stopped_by or self.hopeless:
            return []
        batch = list(itertools.islice(self._tasks, self._batch_size()))
        self._unsent -= len(batch)
        return batch

    def _batch_size(self) -> int:
        if not self._progress.done:
            return 1
        by_time = int(batch_seconds(self._workers) * self._ended / max(self._seconds, 1e-9))
        return max(1, min(by_time, self._ended, LARGEST_BATCH, self._unsent // (4 * self._workers)))

    def note(self, outcomes: list[Outcome], signal: str | None) -> None:
        """Take a worker's report. A signal may have reached that worker alone."""
        self.stopped_by = self.stopped_by or signal
        for outcome in outcomes:
            self._ended += 1
            self._seconds += outcome.seconds
            self._new_failures += outcome.cause is not None and not outcome.task.retry
            self._progress.note(outcome)
        self.hopeless = self.hopeless or (not self._progress.done and self._new_failures >= self._patience)
