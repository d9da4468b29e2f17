"""The master's decisions: which tasks go out next, how many at once, and when to stop. No MPI."""

import itertools
import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Protocol

from hybrid_mpi.common.tasks import Outcome, Task, UnderWay
from hybrid_mpi.common.wording import duration
from hybrid_mpi.parallel.progress import Progress
from hybrid_mpi.parallel.stopping import TIME_LIMIT, StopRequest
from hybrid_mpi.parallel.watch import Watch

HOPELESS_AFTER = 10
# Tasks are batched so that the master has about this many seconds for each message.
MESSAGE_INTERVAL = 0.002
SHORTEST_BATCH = 0.05  # seconds of work
LARGEST_BATCH = 256
LEAST_GRACE, GRACE_FACTOR = 30.0, 2  # by default: so many seconds, or so many times the longest task


class Backlog(Protocol):
    """The tasks that are left, in the order in which they should go out."""

    scenarios: int
    retries: int  # of its tasks have failed before

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Task]: ...


def batch_seconds(workers: int) -> float:
    return max(SHORTEST_BATCH, MESSAGE_INTERVAL * workers)


class Schedule:
    """After a request to stop, tasks under way have `grace` seconds."""

    def __init__(
        self,
        backlog: Backlog,
        workers: int,
        stop: StopRequest,
        progress: Progress,
        watch: Watch,
        grace: float | None = None,
    ) -> None:
        self._tasks, self._unsent = iter(backlog), len(backlog)
        self._handed_back: deque[Task] = deque()
        self._workers, self._stop, self._progress, self._watch = workers, stop, progress, watch
        # Every scenario gets its chance before a run is given up.
        self._patience = max(HOPELESS_AFTER, 2 * backlog.scenarios)
        self._new_failures = self._ended = 0
        self._seconds = 0.0
        self._untried, self._mended = len(backlog) - backlog.retries, 0
        self._grace, self._stopped_at = grace, stop.deadline or float("inf")
        self._grace_stated = False
        self.stopped_by: str | None = None
        self.hopeless = False

    def next_batch(self) -> list[Task]:
        """Empty if there is nothing to hand out for now."""
        # A job that spent its time starting up still does one round, or it could be requeued for ever.
        self._stop_by(self._stop.signal or (TIME_LIMIT if self._stop.out_of_time and self._ended else None))
        if self.stopped_by or self.hopeless:
            return []
        if self._handed_back:
            return [self._handed_back.popleft()]
        batch = list(itertools.islice(self._tasks, self._batch_size()))
        self._unsent -= len(batch)
        return batch

    def _batch_size(self) -> int:
        if not self._progress.done:
            return 1
        by_time = int(batch_seconds(self._workers) * self._ended / max(self._seconds, 1e-9))
        return max(1, min(by_time, self._ended, LARGEST_BATCH, self._unsent // (4 * self._workers)))

    def note(self, outcomes: Sequence[Outcome], unstarted: Sequence[Task], signal: str | None) -> None:
        """Take a worker's report. A signal may have reached that worker alone."""
        self._stop_by(signal or self._stop.signal)
        self._handed_back.extend(unstarted)
        for outcome in outcomes:
            self._ended += 1
            self._seconds += outcome.seconds
            self._new_failures += outcome.cause is not None and not outcome.task.retry
            self._untried -= not outcome.task.retry
            self._mended += outcome.task.retry and outcome.cause is None
            self._progress.note(outcome)
            self._watch.ended(outcome)
        if not self._progress.done and self._new_failures >= self._patience:
            self.hopeless, self._stopped_at = True, min(self._stopped_at, time.monotonic())

    @property
    def only_failures_left(self) -> bool:
        """Then another job would get no further, and must not be asked for."""
        return not self._untried and not self._mended

    def lets_go_on(self, now: UnderWay) -> bool:
        self._watch.seen(now)
        if (waited := time.monotonic() - self._stopped_at) < 0:
            return True
        if self._grace is None:
            self._grace = max(LEAST_GRACE, GRACE_FACTOR * self._watch.longest)
        if not self._grace_stated:
            self._grace_stated = True
            self._progress.say(
                f"Stopping. Tasks under way have a grace of {duration(self._grace)} (--grace)."
            )
        if min(waited, now.seconds) < self._grace:
            return True
        self._stop_by(TIME_LIMIT)
        self._watch.cut_off(now)
        return False

    def _stop_by(self, reason: str | None) -> None:
        if reason and not self.stopped_by:
            self.stopped_by, self._stopped_at = reason, min(self._stopped_at, time.monotonic())
