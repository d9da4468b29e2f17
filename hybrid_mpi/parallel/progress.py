"""Progress with the time left: a bar on a terminal, plain lines in a log."""

import sys
import time

from tqdm import tqdm

from hybrid_mpi.common.console import Console, duration
from hybrid_mpi.common.tasks import Outcome, SetUpStep, task_name
from hybrid_mpi.parallel.launcher import on_terminal

FIRST_PAUSE, LONGEST_PAUSE = 2.0, 60.0  # seconds between lines
TRACEBACKS = 3
FAILURE_LINES = 100


class Progress:
    """The `style` is "auto", "bar" or "lines", or else "none" if the tasks are only to be counted."""

    def __init__(self, total: int, left: int, console: Console, style: str = "auto") -> None:
        self._total, self._left, self._console = total, left, console
        self._started = time.monotonic()
        self._pause = FIRST_PAUSE
        self._next_line, self._shown = self._started + FIRST_PAUSE, style != "none"
        self._bar = None
        if not console.quiet and (style == "bar" or (style == "auto" and on_terminal())):
            self._bar = tqdm(total=total, initial=total - left, unit="task", smoothing=0.05, ncols=79)
        self.done = self.failed = 0
        self.first_cause: str | None = None

    def note(self, outcome: Outcome) -> None:
        """Count a task whose row has been written."""
        self.done += outcome.cause is None
        self.failed += outcome.cause is not None
        self.first_cause = self.first_cause or outcome.cause
        if not self._shown:
            return
        scenario = outcome.task.scenario
        if outcome.cause is not None and self.failed <= FAILURE_LINES:
            detail = f"\n{outcome.traceback}" if self.failed <= TRACEBACKS else ""
            self.say(f"failed: {_name(outcome)}: {outcome.cause}{detail}")
        elif outcome.cause is None and self._console.verbose and not isinstance(scenario, SetUpStep):
            self.say(f"written: {_name(outcome)}, {outcome.seconds:.2f} s")
        if self._bar is not None:
            self._bar.update()
        elif (now := time.monotonic()) >= self._next_line:
            self._pause = min(1.5 * self._pause, LONGEST_PAUSE)
            self._next_line = now + self._pause
            ended = self.done + self.failed
            rate = ended / (now - self._started)
            self.say(
                f"{self._total - self._left + self.done}/{self._total} done, {self.failed} failed, "
                f"{rate:.3g} tasks/s, {duration((self._left - ended) / rate)} left"
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def say(self, text: str) -> None:
        if self._bar is None:
            self._console.say(text)
        else:
            self._bar.write(text, file=sys.stderr)


def _name(outcome: Outcome) -> str:
    return f"{task_name(outcome.task.scenario, outcome.task.mock)}, rank {outcome.rank}"
