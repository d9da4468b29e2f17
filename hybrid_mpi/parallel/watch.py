"""The master's eye on tasks under way: it names the slow ones, and notes those that might end the job."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from hybrid_mpi.common.tasks import Outcome, Suspect, Task, UnderWay
from hybrid_mpi.common.wording import byte_size, duration

SLOW_FACTOR, SLOW_FROM = 10, 10.0  # a slow task takes so many times the mean, and at least so many seconds
SLOW_AT_FIRST = 60.0  # seconds, while no task has finished
HUNGRY_FACTOR, HUNGRY_FROM = 2, 256 << 20  # likewise for memory, against the largest finished task's bytes
REMINDER_FACTOR = 4  # a slow task is named again whenever its time has grown this much
MOST_LINES = 100


class Watch:
    """`save` keeps the suspects for `status` and for the next job. `usual_seconds` is the file's mean."""

    def __init__(
        self,
        suspects: Iterable[Suspect],
        usual_seconds: float | None,
        save: Callable[[Sequence[Suspect]], None],
        say: Callable[[str], None],
    ) -> None:
        self._suspects = {(each.scenario, each.mock): each for each in suspects}
        self._usual_seconds, self._save, self._say = usual_seconds, save, say
        self._usual_memory = max((each.usual_memory for each in self._suspects.values()), default=None)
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
            self._usual_memory = max(self._usual_memory or 0, outcome.memory)
            self.longest = max(self.longest, outcome.seconds)

    def seen(self, now: UnderWay) -> None:
        slow, hungry = self._slow(now), self._hungry(now)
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
        """It stays pending. Any task may be cut off, but only one that is slower than others is to blame."""
        suspect, compared = self._suspect(last), self._usual_seconds is not None
        self.stalled |= self._in_vain_before and suspect.slow and not compared
        self._suspects[_key(last.task)] = replace(
            suspect, memory=0, under_way=False, strikes=suspect.strikes + (suspect.slow and compared)
        )
        self._changed = True
        self._tell(
            f"cut off: {suspect}: unfinished after {duration(last.seconds)}; it stays pending (see --grace)."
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
            self._slow(now),
            now.memory if self._hungry(now) else 0,
            self._usual_memory or 0,
            strikes=earlier.strikes if earlier else 0,
        )
        return self._suspects[key]

    def _slow(self, now: UnderWay) -> bool:
        usual = self._usual_seconds
        return now.seconds > (SLOW_AT_FIRST if usual is None else max(SLOW_FROM, SLOW_FACTOR * usual))

    def _hungry(self, now: UnderWay) -> bool:
        usual = self._usual_memory
        return usual is not None and now.memory > max(HUNGRY_FROM, HUNGRY_FACTOR * usual)

    def _tell(self, text: str) -> None:
        self._lines += 1
        if self._lines <= MOST_LINES:
            self._say(text)


def _key(task: Task) -> tuple[str, int]:
    return task.scenario, task.mock
