"""Messages for the person running a command, with sizes and durations as people read them."""

import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
LINE_PAUSE = 10.0  # seconds between two lines of progress; quick work shows none


@dataclass(frozen=True)
class Console:
    """Prints messages to standard error, since results go to standard output."""

    verbose: bool = False
    quiet: bool = False

    def say(self, text: str) -> None:
        if not self.quiet:
            sys.stderr.write(text + "\n")
            sys.stderr.flush()
            _LAST_LINE.set(time.monotonic())

    def warn(self, text: str) -> None:
        self.say(f"warning: {text}")

    def error(self, error: BaseException) -> None:
        for fault in error.args:
            self.say(f"error: {fault}")

    @contextmanager
    def tracking(self) -> Iterator[None]:
        """Meanwhile, `begin_step` and loops that are `tracked` show their progress here."""
        token = _TRACKER.set(self)
        _LAST_LINE.set(time.monotonic())
        try:
            yield
        finally:
            _TRACKER.reset(token)


_TRACKER: ContextVar[Console | None] = ContextVar("tracker", default=None)
_LAST_LINE: ContextVar[float] = ContextVar("last line")


def begin_step(doing: str) -> None:
    """Say what comes next, if a console is `tracking` and has been silent for long."""
    if (console := _TRACKER.get()) and time.monotonic() > _LAST_LINE.get() + LINE_PAUSE:
        console.say(f"{doing}.")


def tracked(items: Collection[T], doing: str) -> Iterator[T]:
    """Go through `items`, each of which begins a step."""
    for number, item in enumerate(items, 1):
        begin_step(f"{doing}: {number} of {len(items)}")
        yield item


def byte_size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.0f} PB"


def duration(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.0f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02d} s"
    return f"{minutes // 60} h {minutes % 60:02d} min"
