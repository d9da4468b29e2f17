"""A process beside this rank that may crash or be killed without harm to it, to MPI or to open files.

It is a fork where that is safe, since a fork costs nothing. Elsewhere it is a new interpreter.
"""

import ctypes
import faulthandler
import fcntl
import gc
import os
import pickle
import re
import select
import signal
import subprocess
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

import numpy as np
import tqdm

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.parallel import shared_memory
from hybrid_mpi.parallel.shared_memory import SharedSpan
from hybrid_mpi.parallel.stopping import SIGNALS, die_with_parent, handle_signals, signals_blocked

_FATAL = (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT)
_WITH_OWN_RUNTIME = ("jax", "tensorflow", "torch", "cupy")  # their threads and GPU contexts are not copied
_METHODS_THREADS: "WeakSet[threading.Thread]" = WeakSet()  # to a later job in this process they are "earlier"
_OMP_PAUSE_SOFT = 1
_COPIES_DMA_PAGES = (5, 13)  # from this version on, Linux itself makes a fork safe beside an RDMA network
Serve = Callable[[Connection], None]


class SpawnError(Exception):
    """A new interpreter could not be given the work."""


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


def network_forbids_fork(smaps: Path = Path("/proc/self/smaps"), release: str = os.uname().release) -> bool:
    """Whether a fork would lack some of this process's memory, or might upset an RDMA network's driver."""
    try:
        areas = smaps.read_bytes()
    except OSError:
        return False
    # "dc" marks what a fork leaves out. A device's registers ("io", "pf") are of no use to a task anyway.
    flags = (set(line.split()) for line in set(re.findall(rb"\nVmFlags:(.*)", areas)))
    if any(b"dc" in each and not each & {b"io", b"pf"} for each in flags):
        return True
    old = tuple(map(int, re.findall(r"\d+", release)[:2])) < _COPIES_DMA_PAGES
    return old and (b" /dev/infiniband/" in areas or b" /dev/cxi" in areas)


class Child:
    """Runs `serve` on one end of a pipe, of which `connection` is the other.

    If `traced`, a crash prints the line of Python that it happened in. Given `imports`, it is a new
    interpreter, which calls that before it unpickles `serve`; it raises SpawnError if either fails.
    """

    def __init__(self, serve: Serve, *, traced: bool, imports: Callable[[], object] | None = None) -> None:
        self.connection, theirs = Pipe()
        their_lifeline, self._lifeline = Pipe(duplex=False)
        self._code: int | None = None
        self._poller = select.poll()  # the connection's own builds a selector for every call
        self._poller.register(self.connection, select.POLLIN)
        with theirs, their_lifeline:
            if imports is None:
                self._pid = self._fork(serve, theirs, their_lifeline, traced)
            else:
                self._spawn(serve, theirs, their_lifeline, traced, imports)
        self._resident_at_start = self._resident()

    def _fork(self, serve: Serve, theirs: Connection, lifeline: Connection, traced: bool) -> int:
        _rest_openmp()
        _return_freed_memory()
        _flush()
        with signals_blocked(), warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", DeprecationWarning
            )  # of MPI's threads, which the child never needs
            if pid := os.fork():
                return pid
            handle_signals(lambda *_: None)  # SLURM signals every process, and the rank decides
        try:
            self.connection.close()
            self._lifeline.close()
            os.setpgid(0, 0)
            gc.freeze()  # or the collector might free the parent's MPI and HDF5 objects
            _leave_parent(lifeline, traced)
            serve(theirs)
            _flush()
            os._exit(0)  # no handler may close the parent's file or end its MPI
        except BaseException:
            traceback.print_exc()
            _flush()
        finally:
            os._exit(1)

    def _spawn(
        self,
        serve: Serve,
        theirs: Connection,
        lifeline: Connection,
        traced: bool,
        imports: Callable[[], object],
    ) -> None:
        import ducc0

        try:
            skeleton, parts = shared_memory.split(serve)
        except Exception as error:
            raise SpawnError(f"a method cannot be pickled ({error})") from None
        spans = [shared_memory.span_of(part) for part in parts]
        pipes = theirs.fileno(), lifeline.fileno()
        # A plug-in that imports mpi4py must not start MPI under this rank's name.
        variables = {"PYTHONPATH": os.pathsep.join(sys.path), "MPI4PY_RC_INITIALIZE": "0"}
        with signals_blocked():
            self._process = subprocess.Popen(  # which uses vfork, and so wakes no driver's fork handlers
                [sys.executable, "-c", f"import {__name__} as child; child.spawned(*{pipes}, {traced})"],
                stdin=subprocess.DEVNULL,
                pass_fds=[*pipes, *{span.descriptor for span in spans if span}],
                env=os.environ | variables,
                process_group=0,
            )
        self._pid = self._process.pid
        theirs.close()
        try:
            self.connection.send((ducc0.misc.thread_pool_size(), imports, skeleton, spans))
            for part in (part for part, span in zip(parts, spans, strict=True) if not span):
                self.connection.send_bytes(part.data)
            fault = self.connection.recv()
        except (EOFError, OSError):
            fault = "it ended as it started"
        if fault:
            self.end()
            raise SpawnError(f"a new process cannot load the methods ({fault})")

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
            if hasattr(self, "_process"):
                self._process.returncode = self._code  # or it would wait for the same process again
        return self._code

    def end(self) -> int:
        """Kill it, and whatever it has started. Gives the exit code, which is its own if it was dying."""
        self.connection.close()
        self._lifeline.close()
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


def spawned(pipe: int, lifeline_pipe: int, traced: bool) -> None:
    """The program of a child that is a new interpreter."""
    connection, lifeline = Connection(pipe), Connection(lifeline_pipe)
    handle_signals(lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    _leave_parent(lifeline, traced)
    threads, imports, skeleton, spans = connection.recv()
    limit_threads(threads)
    files = {fd: shared_memory.mapped(fd, 0) for fd in {span.descriptor for span in spans if span}}

    def part(span: SharedSpan | None) -> np.ndarray | bytearray:
        if span is None:
            return bytearray(connection.recv_bytes())
        return files[span.descriptor][span.start : span.start + span.size]

    parts = [part(span) for span in spans]
    try:
        imports()
        serve = pickle.loads(skeleton, buffers=parts)
    except Exception as error:
        connection.send(f"{type(error).__name__}: {error}")
    else:
        connection.send(None)
        serve(connection)


def _leave_parent(lifeline: Connection, traced: bool) -> None:
    """The rank holds the other end of `lifeline`, and never writes to it."""
    die_with_parent()
    if sys.platform == "linux":
        # Once the rank has gone, however it went, the kernel kills our whole group: a method's pool too.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
        if hasattr(libc := ctypes.CDLL(None), "on_exit"):
            libc.on_exit(libc._exit, None)  # compiled code that calls exit() must not close HDF5 either
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")  # out of memory, this one should go first
    if lifeline.poll():
        os._exit(1)
    signal.set_wakeup_fd(-1)
    faulthandler.disable()
    for number in _FATAL:
        signal.signal(number, signal.SIG_DFL)
    if traced:
        faulthandler.enable(2, all_threads=False)


def _rest_openmp() -> None:
    """GNU OpenMP waits for ever in a child for the threads that its parent had."""
    import threadpoolctl

    for library in threadpoolctl.ThreadpoolController().select(user_api="openmp").lib_controllers:
        with suppress(AttributeError):
            library.dynlib.omp_pause_resource_all(_OMP_PAUSE_SOFT)


def _return_freed_memory() -> None:
    """glibc keeps what a large set-up has freed, and a fork would copy each of those pages that it reused."""
    if hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
