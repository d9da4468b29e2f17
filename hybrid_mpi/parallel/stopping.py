"""Turns signals and a time limit into a request to stop after the tasks under way."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
TIME_LIMIT = "the time limit"


class Stopped(KeyboardInterrupt):
    """The job was asked to stop, by its one argument. Not an Exception, so that no method can swallow it."""

    exit_code = 75

    def __str__(self) -> str:
        return f"Stopped early by {self.args[0]}. The same command resumes."


class StopRequest:
    def __init__(self, time_limit: float | None = None) -> None:
        self.signal: str | None = None
        self.deadline = None if time_limit is None else time.monotonic() + time_limit
        self._interruptible = False

    def listen(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.signal = signal.Signals(number).name
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C ends the job at once; the file is safe
        if self._interruptible:
            self._interruptible = False
            raise Stopped(self.signal)

    @property
    def out_of_time(self) -> bool:
        return self.deadline is not None and time.monotonic() >= self.deadline

    def allow_interruption(self, allowed: bool) -> bool:
        """Say whether a signal raises Stopped at once or is only noted. Returns the old setting."""
        before, self._interruptible = self._interruptible, allowed
        return before

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """For work that holds no task and talks to no other rank: a signal raises Stopped at once."""
        before = self._interruptible
        try:
            self._interruptible = True
            if self.signal:
                raise Stopped(self.signal)
            yield
        except Exception:
            if self.signal:  # compiled code may have turned the interruption into an error of its own
                raise Stopped(self.signal) from None
            raise
        finally:
            self._interruptible = before
