"""Settings of the whole process that we borrow and give back: signal handlers and numbers of threads."""

import os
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


_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DUCC0_NUM_THREADS")


def _count(requested: int | None) -> int:
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return requested or (int(stated) if stated.isdigit() else 0) or 1


def limit_threads(requested: int | None = None) -> None:
    """Set `thread_limit` for good, in a program of our own. Libraries that load later heed it too."""
    os.environ.update(dict.fromkeys(_VARIABLES, str(count := _count(requested))))
    import ducc0
    import threadpoolctl

    ducc0.misc.resize_thread_pool(count)
    threadpoolctl.threadpool_limits(count)


@contextmanager
def transform_threads(count: int, *, at_least: bool = True) -> Iterator[None]:
    """Give the transforms `count` threads, or `at_least` so many. Unlike BLAS, they give the same bits."""
    import ducc0

    before = ducc0.misc.thread_pool_size()
    ducc0.misc.resize_thread_pool(max(count, before) if at_least else count)
    try:
        yield
    finally:
        ducc0.misc.resize_thread_pool(before)


@contextmanager
def thread_limit(requested: int | None = None) -> Iterator[None]:
    """Hold the transforms and BLAS to `requested` threads, else to OMP_NUM_THREADS, else to one."""
    import scipy.linalg  # noqa: F401  (its BLAS can be limited only once it is loaded)
    import threadpoolctl

    with (
        transform_threads(count := _count(requested), at_least=False),
        threadpoolctl.threadpool_limits(count),
    ):
        yield
