"""The master's decisions: which tasks go out next, which are suspect, and when to stop. No MPI."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

from hybrid_mpi.common.console import byte_size, duration
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.tasks import Outcome, Suspect, Task, UnderWay
from hybrid_mpi.parallel.progress import Progress
from hybrid_mpi.parallel.stopping import TIME_LIMIT, StopRequest

SLOW_FACTOR, SLOW_FROM = 10, 10.0  # a slow task takes so many times the mean, and at least so many seconds
SLOW_AT_FIRST = 60.0  # seconds, while no task has finished
HUNGRY_FACTOR, HUNGRY_FROM = 2, 256 << 20  # likewise for memory, against the largest finished task's bytes
REMINDER_FACTOR = 4  # a slow task is named again whenever its time has grown this much
MOST_LINES = 100


class Watch:
    """Keeps track of tasks that hang or kill their process.

    `save` keeps the suspects for `status` and for the next job. `usual_seconds` is the file's mean.
    """

    def __init__(
        self,
        suspects: Iterable[Suspect],
        usual_seconds: float | None,
        save: Callable[[Sequence[Suspect]], None],
        say: Callable[[str], None],
    ) -> None:
        self._suspects = {(each.scenario, each.mock): each for each in suspects}
        self._usual_seconds, self._save, self._say = usual_seconds, save, say
        self.usual_memory = max((each.usual_memory for each in self._suspects.values()), default=None)
        self._named_at: dict[tuple[str, int], float] = {}
        self._done = self._lines = 0
        self._changed = False
        # Of the tasks that have finished. Before any has, those that were cut off may just be long.
        self.longest = usual_seconds or max((each.seconds for each in self._suspects.values()), default=0.0)
        self._in_vain_before = usual_seconds is None and any(x.slow for x in self._suspects.values())
        self.stalled = False  # two jobs have cut off long tasks, and none has ever finished

    def ended(self, outcome: Outcome) -> None:
        suspect = self._suspects.pop(_key(outcome.task), None)
        self._named_at.pop(_key(outcome.task), None)
        self._changed |= suspect is not None
        if outcome.cause is None:
            self._done += 1
            usual = self._usual_seconds or 0.0
            self._usual_seconds = usual + (outcome.seconds - usual) / self._done
            self.usual_memory = max(self.usual_memory or 0, outcome.memory)
            self.longest = max(self.longest, outcome.seconds)

    def seen(self, now: UnderWay) -> None:
        slow, hungry = self.is_slow(now), self._hungry(now)
        if not slow and not hungry:
            return
        earlier = self._suspects.get(key := _key(now.task))
        suspect = self._suspect(now)
        news = [(x.under_way, x.method, x.slow, bool(x.memory)) if x else None for x in (earlier, suspect)]
        self._changed |= news[0] != news[1]
        if slow and now.seconds >= REMINDER_FACTOR * self._named_at.get(key, 0):
            self._named_at[key] = now.seconds
            usual = self._usual_seconds
            others = "none has finished yet" if usual is None else f"others take {usual:.2g} s"
            self._tell(
                f"slow: {suspect}: running for {duration(now.seconds)}, while {others}. "
                "--task-timeout would record it as failed."
            )
        if hungry and not (earlier and earlier.under_way and earlier.memory):
            self._tell(f"large: {suspect}: holds {byte_size(now.memory)}, far more than other tasks.")

    def cut_off(self, last: UnderWay) -> None:
        """Leave a cut-off task pending. Any task may be cut off, so only an unusually slow one is blamed."""
        suspect, compared = self._suspect(last), self._usual_seconds is not None
        self.stalled |= self._in_vain_before and suspect.slow and not compared
        self._suspects[_key(last.task)] = replace(
            suspect, memory=0, under_way=False, strikes=suspect.strikes + (suspect.slow and compared)
        )
        self._changed = True
        self._tell(
            f"cut off: {suspect}: unfinished after {duration(last.seconds)}; it stays pending (see --grace)."
        )

    def raise_if_stalled(self) -> None:
        if self.stalled and not self._done:
            raise RunError(
                "Two jobs have had to cut off their tasks, and no task has ever finished. If the tasks "
                "are just long, raise --time-limit or --grace; else the log names the method that hangs."
            )

    def flush(self) -> None:
        if self._changed:
            self._changed = False
            self._save(list(self._suspects.values()))

    def _suspect(self, now: UnderWay) -> Suspect:
        earlier = self._suspects.get(key := _key(now.task))
        self._suspects[key] = Suspect(
            *key,
            now.method,
            now.rank,
            time.time() - now.seconds,
            now.seconds,
            self.is_slow(now),
            now.memory if self._hungry(now) else 0,
            self.usual_memory or 0,
            strikes=earlier.strikes if earlier else 0,
        )
        return self._suspects[key]

    def is_slow(self, now: UnderWay) -> bool:
        usual = self._usual_seconds
        return now.seconds > (SLOW_AT_FIRST if usual is None else max(SLOW_FROM, SLOW_FACTOR * usual))

    def _hungry(self, now: UnderWay) -> bool:
        usual = self.usual_memory
        return usual is not None and now.memory > max(HUNGRY_FROM, HUNGRY_FACTOR * usual)

    def _tell(self, text: str) -> None:
        self._lines += 1
        if self._lines <= MOST_LINES:
            self._say(text)


def _key(task: Task) -> tuple[str, int]:
    return task.scenario, task.mock


HOPELESS_AFTER = 10
# Tasks are batched so that the master has about this many seconds for each message.
MESSAGE_INTERVAL = 0.002
SHORTEST_BATCH = 0.05  # seconds of work
LARGEST_BATCH = 256
LEAST_SET_UP = 20.0  # seconds for which the steps of the set-up go out despite the time limit
LEAST_GRACE, GRACE_FACTOR = 30.0, 2  # by default: so many seconds, or so many times the longest task


class PendingTasks(Protocol):
    """The tasks that are left, in the order in which they should go out."""

    scenarios: int
    retries: int  # of its tasks have failed before
    requeues_for_retries: bool  # whether mending some of those is a reason for another job

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Task]: ...


def batch_seconds(workers: int) -> float:
    return max(SHORTEST_BATCH, MESSAGE_INTERVAL * workers)


class Schedule:
    """Decides which tasks are handed out next.

    After a request to stop, tasks under way have `grace` seconds.
    """

    def __init__(
        self,
        backlog: PendingTasks,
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
        self._grace_stated, self.say = False, progress.say
        self._began = time.monotonic()
        self._requeues_for_retries = backlog.requeues_for_retries
        self.stopped_by: str | None = None
        self.hopeless = False

    def next_batch(self) -> list[Task]:
        """Empty if there is nothing to hand out for now."""
        self._stop_by(
            self._stop.signal or (TIME_LIMIT if self._stop.out_of_time and self._may_stop else None)
        )
        if self.stopped_by or self.hopeless:
            return []
        if self._handed_back:
            return [self._handed_back.popleft()]
        batch = list(itertools.islice(self._tasks, self._batch_size()))
        self._unsent -= len(batch)
        return batch

    @property
    def _may_stop(self) -> bool:
        """A job that spent its time starting up still does one round, or it could be requeued for ever."""
        return self._ended > 0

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
            self._mended += self._requeues_for_retries and outcome.task.retry and outcome.cause is None
            self._progress.note(outcome)
            self._watch.ended(outcome)
        if not self._progress.done and self._new_failures >= self._patience:
            self.hopeless, self._stopped_at = True, min(self._stopped_at, time.monotonic())

    @property
    def task_bytes(self) -> int | None:
        """The most memory that a finished task has taken; None while none has finished."""
        return self._watch.usual_memory

    @property
    def only_failures_left(self) -> bool:
        """Tell whether every task that is left has failed.

        Then another job would get no further, and must not be asked for.
        """
        return not self._untried and not self._mended

    def lets_go_on(self, now: UnderWay) -> bool:
        self._watch.seen(now)
        if self.grace_is_over(now.seconds):
            self._watch.cut_off(now)
            return False
        return True

    def grace_is_over(self, seconds: float) -> bool:
        """Whether a task must end that has run so long. One that began after the limit has its own grace."""
        self._stop_by(self._stop.signal)
        if (waited := time.monotonic() - self._stopped_at) < 0:
            return False
        if self._grace is None:
            self._grace = max(LEAST_GRACE, GRACE_FACTOR * self._watch.longest)
        if not self._grace_stated:
            self._grace_stated = True
            self._progress.say(
                f"Stopping. Tasks under way have a grace of {duration(self._grace)} (--grace)."
            )
        if min(waited, seconds) < self._grace:
            return False
        self._stop_by(TIME_LIMIT)
        return True

    def _stop_by(self, reason: str | None) -> None:
        if reason and not self.stopped_by:
            self.stopped_by, self._stopped_at = reason, min(self._stopped_at, time.monotonic())


class SetUpSchedule(Schedule):
    """A signal ends the set-up at once. The time limit spares a short one, so that the job gets to a row."""

    @property
    def _may_stop(self) -> bool:
        return self._ended > 0 and time.monotonic() - self._began > LEAST_SET_UP

    def lets_go_on(self, now: UnderWay) -> bool:
        if self.stopped_by in (None, TIME_LIMIT):
            return now.seconds < SLOW_FROM or super().lets_go_on(now)
        if self._watch.is_slow(now):
            self._watch.cut_off(now)
        return False
