"""One thread a rank, unless the user asks for more."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DUCC0_NUM_THREADS")


def _count(requested: int | None) -> int:
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return requested or (int(stated) if stated.isdigit() else 0) or 1


def limit_threads(requested: int | None = None) -> None:
    """`thread_limit` for good, in a program of our own. Libraries that load later heed it too."""
    os.environ.update(dict.fromkeys(_VARIABLES, str(count := _count(requested))))
    import ducc0
    import threadpoolctl

    ducc0.misc.resize_thread_pool(count)
    threadpoolctl.threadpool_limits(count)


@contextmanager
def thread_limit(requested: int | None = None) -> Iterator[None]:
    """Hold the transforms and BLAS to `requested` threads, else to OMP_NUM_THREADS, else to one."""
    import ducc0
    import scipy.linalg  # noqa: F401  (its BLAS can be limited only once it is loaded)
    import threadpoolctl

    count, before = _count(requested), ducc0.misc.thread_pool_size()
    ducc0.misc.resize_thread_pool(count)
    try:
        with threadpoolctl.threadpool_limits(count):
            yield
    finally:
        ducc0.misc.resize_thread_pool(before)
