"""Lets work that is done once, such as compiling, stay out of the time of the task that needs it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

timekeepers: list[Callable[[bool], None]] = []  # each is told whether the clock should run


@contextmanager
def off_the_clock() -> Iterator[None]:
    for tell in timekeepers:
        tell(False)
    try:
        yield
    finally:
        for tell in timekeepers:
            tell(True)
