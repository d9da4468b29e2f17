"""A forked copy of this rank that may crash or be killed without harm to it, to MPI or to open files."""

import ctypes
import faulthandler
import gc
import os
import select
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from weakref import WeakSet

import tqdm

from hybrid_mpi.parallel.stopping import SIGNALS

_FATAL = (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT)
_WITH_OWN_RUNTIME = ("jax", "tensorflow", "torch", "cupy")  # their threads and GPU contexts are not copied
_METHODS_THREADS: "WeakSet[threading.Thread]" = WeakSet()  # to a later job in this process they are "earlier"
_PR_SET_PDEATHSIG = 1
_OMP_PAUSE_SOFT = 1


def fork_obstacle(earlier_threads: Collection[threading.Thread]) -> str | None:
    """Why a plug-in that works in this process might hang in a copy of it, if it might."""
    if loaded := [name for name in _WITH_OWN_RUNTIME if name in sys.modules]:
        return f"{loaded[0]} is in use"
    with suppress(KeyError, ValueError):
        if sys.modules["numba"].threading_layer() == "omp":
            return "numba's OpenMP threads are in use"
    for thread in threading.enumerate():
        if thread in _METHODS_THREADS or (
            thread not in earlier_threads and not isinstance(thread, tqdm.TMonitor)
        ):
            _METHODS_THREADS.add(thread)
            return f"a method has started the thread {thread.name!r}"
    return None


class Child:
    """Runs `serve` on one end of a pipe, of which `connection` is the other."""

    def __init__(self, serve: Callable[[Connection], None], *, traced: bool) -> None:
        """If `traced`, a crash prints the line of Python that it happened in."""
        self.connection, theirs = Pipe()
        self._code: int | None = None
        parent = os.getpid()
        _rest_openmp()
        _flush()
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", DeprecationWarning
            )  # of MPI's threads, which the child never needs
            self._pid = os.fork()
        if self._pid == 0:
            code = 1
            try:
                self.connection.close()
                _leave_parent(parent)
                if traced:
                    faulthandler.enable(2, all_threads=False)
                serve(theirs)
                code = 0
            except BaseException:
                traceback.print_exc()
            finally:
                _flush()
                os._exit(code)  # no handler may close the parent's file or end its MPI
        theirs.close()
        self._poller = select.poll()  # the connection's own builds a selector for every call
        self._poller.register(self.connection, select.POLLIN)
        self._resident_at_start = self._resident()

    def has_answered(self, within: float = 0) -> bool:
        """Whether `connection` has a message, or has been closed."""
        return bool(self._poller.poll(1000 * within))

    def exit_code(self, *, wait: bool = False) -> int | None:
        """Negative for a signal, and None while it lives."""
        if self._code is None:
            try:
                pid, status = os.waitpid(self._pid, 0 if wait else os.WNOHANG)
                self._code = os.waitstatus_to_exitcode(status) if pid else None
            except ChildProcessError:  # the calling program ignores SIGCHLD
                self._code = 1
        return self._code

    def end(self) -> int:
        """Kill it, and whatever it has started. Gives the exit code, which is its own if it was dying."""
        self.connection.close()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._pid, signal.SIGKILL)
        if self.exit_code() is None:
            os.kill(self._pid, signal.SIGKILL)  # it may not have made its group yet
        return self.exit_code(wait=True) or 0

    def added_memory(self) -> int:
        """Bytes beyond those that it began with; 0 where the system does not tell."""
        return max(self._resident() - self._resident_at_start, 0)

    def _resident(self) -> int:
        with suppress(OSError):
            resident, shared = map(int, Path(f"/proc/{self._pid}/statm").read_text().split()[1:3])
            return (resident - shared) * os.sysconf("SC_PAGE_SIZE")
        return 0


def _leave_parent(parent: int) -> None:
    os.setpgid(0, 0)
    gc.freeze()  # or the collector might free the parent's MPI and HDF5 objects
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if hasattr(libc, "on_exit"):
            libc.on_exit(libc._exit, None)  # compiled code that calls exit() must not close HDF5 either
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")  # out of memory, this one should go first
    if os.getppid() != parent:
        os._exit(1)
    signal.set_wakeup_fd(-1)
    for number in SIGNALS:
        signal.signal(number, lambda *_: None)  # SLURM signals every process, and the rank decides
    faulthandler.disable()
    for number in _FATAL:
        signal.signal(number, signal.SIG_DFL)


def _rest_openmp() -> None:
    """GNU OpenMP waits for ever in a child for the threads that its parent had."""
    import threadpoolctl

    for library in threadpoolctl.ThreadpoolController().select(user_api="openmp").lib_controllers:
        with suppress(AttributeError):
            library.dynlib.omp_pause_resource_all(_OMP_PAUSE_SOFT)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
