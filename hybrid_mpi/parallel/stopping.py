"""Turns signals and a time limit into a request to stop after the tasks under way."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
TIME_LIMIT = "the time limit"
LONGEST_STEP = 2.0  # seconds; more than this between two looks at the clock means that we were suspended
aborts: list[Callable[[int], None]] = []  # a job that has lost a host can only end through this
_PR_SET_PDEATHSIG = 1
_handlers: list[Any] = []  # those of ours, which a method's own processes must not inherit
_forking = threading.local()


class Stopped(KeyboardInterrupt):
    """The job was asked to stop, by its one argument. Not an Exception, so that no method can swallow it."""

    exit_code = 75

    def __str__(self) -> str:
        return f"Stopped early by {self.args[0]}. The same command resumes."


class HostsLost(Stopped):
    """Some ranks no longer answer. Only rank 0 raises this."""


def abort_if_hosts_are_lost(code: int) -> None:
    """End every rank with this exit code if need be, since MPI would wait for ever for the lost ones."""
    for abort in aborts:
        abort(code)


class StopRequest:
    def __init__(self, time_limit: float | None = None) -> None:
        self.signal: str | None = None
        self.deadline = None if time_limit is None else time.monotonic() + time_limit
        self._interruptible = False

    def listen(self) -> None:
        handle_signals(self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.signal = signal.Signals(number).name
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C ends the job at once; the file is safe
        if self._interruptible:
            self._interruptible = False
            raise Stopped(self.signal)

    @property
    def requested(self) -> bool:
        return self.signal is not None or self.out_of_time

    @property
    def out_of_time(self) -> bool:
        return self.deadline is not None and time.monotonic() >= self.deadline

    def allow_interruption(self, allowed: bool) -> bool:
        """Say whether a signal raises Stopped at once or is only noted. Returns the old setting."""
        before, self._interruptible = self._interruptible, allowed
        return before

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """Let a signal raise Stopped at once, during work that holds no task and talks to no other rank."""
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


def handle_signals(handler: Callable[[int, FrameType | None], None]) -> None:
    """Give `handler` the signals that stop a job, in this process alone."""
    if not _handlers:
        os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_fork)
    _handlers[:] = [handler]
    for number in SIGNALS:
        signal.signal(number, handler)


@contextmanager
def signals_blocked() -> Iterator[None]:
    """A process that is started meanwhile keeps them waiting until it has handlers of its own."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def die_with_parent() -> None:
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _before_fork() -> None:
    """A pool may send SIGTERM before its new worker has run at all, and that signal must not be lost."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    _forking.from_main_thread = threading.current_thread() is threading.main_thread()


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_fork() -> None:
    """`multiprocessing` ends its workers by SIGTERM, and would wait for ever for one that has our handler."""
    if signal.getsignal(signal.SIGTERM) in _handlers:
        for number in SIGNALS:
            signal.signal(number, signal.SIG_DFL if number == signal.SIGTERM else lambda *_: None)
        if _forking.from_main_thread:  # to the kernel the parent is the thread, and another may end early
            die_with_parent()
    _after_fork()
