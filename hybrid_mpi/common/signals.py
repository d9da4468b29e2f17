"""Borrowing the handlers of signals, and giving them back."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)


@contextmanager
def handlers_kept(meanwhile: Callable[[int, Any], None] | None = None) -> Iterator[None]:
    """Put back the handlers that were found. Only the main thread can, and only those set from Python."""
    numbers = _ENDING if threading.current_thread() is threading.main_thread() else ()
    before = {number: handler for number in numbers if (handler := signal.getsignal(number)) is not None}
    try:
        for number in before if meanwhile else ():
            signal.signal(number, meanwhile)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def signals_held() -> Iterator[None]:
    # A signal mask would not do: a library's thread would take the signal.
    caught: list[int] = []
    try:
        with handlers_kept(lambda number, _: caught.append(number)):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)
