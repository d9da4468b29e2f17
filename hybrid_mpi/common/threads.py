"""One thread a rank, unless the user asks for more."""

import os

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DUCC0_NUM_THREADS")


def limit_threads(requested: int | None = None) -> int:
    """Set the transforms and BLAS to `requested` threads, else to OMP_NUM_THREADS, else to one."""
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    count = requested or (int(stated) if stated.isdigit() else 0) or 1
    # The variables reach the libraries that load later; the calls, those already loaded.
    os.environ.update(dict.fromkeys(_VARIABLES, str(count)))
    import ducc0
    import threadpoolctl

    ducc0.misc.resize_thread_pool(count)
    threadpoolctl.threadpool_limits(count)
    return count
