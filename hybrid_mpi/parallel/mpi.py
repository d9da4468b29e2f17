"""The ranks of a job. This is the only module that imports MPI; without an MPI library there is one rank."""

import os
import pickle
import shutil
import socket
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.process import handlers_kept
from hybrid_mpi.parallel.launcher import forget_inherited_step, launched
from hybrid_mpi.parallel.stopping import Stopped, StopRequest

T = TypeVar("T")
R = TypeVar("R")

SHORTEST_NAP, LONGEST_NAP = 2e-5, 4e-3  # seconds
SHARED_MEMORY_FROM = 16 << 20  # bytes; below this a private copy costs nothing worth saving
BROADCAST_BYTES = 256 << 20
ALIGNMENT = 64


def _wait(ready: Callable[[], T]) -> T:
    """MPI's own waits spin a whole core and hold up signal handlers."""
    nap = SHORTEST_NAP
    while not (result := ready()):
        time.sleep(nap)
        nap = min(1.5 * nap, LONGEST_NAP)
    return result


class World:
    """Methods other than `send`, `receive` and `ask_root` are collective.

    An error inside `each`, `on_root` or `map` is raised on every rank, so that none waits for ever. So is
    Stopped, if a signal reaches the `stop` of any rank, unless the action is not `interruptible`.
    """

    def __init__(self, stop: StopRequest | None = None) -> None:
        """This process alone, without MPI."""
        self.stop = stop or StopRequest()
        self.comm: Any = None
        self._mpi: Any = None
        self.rank, self.size, self.library = 0, 1, "none"
        self._shared_error: BaseException | None = None

    @classmethod
    @contextmanager
    def joined(cls, comm: Any = None, stop: StopRequest | None = None) -> Iterator["World"]:
        """The ranks of `comm`, or of the whole job. A duplicate keeps our messages from the caller's."""
        forget_inherited_step()
        world = cls(stop)
        try:
            with handlers_kept():  # MPI libraries install their own as they start
                from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            world.library = f"none ({str(error).splitlines()[0]})"
        else:
            if comm is not None and (not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL):
                raise InputError("comm: give an mpi4py communicator that this process belongs to.")
            world._mpi, world.comm = MPI, (MPI.COMM_WORLD if comm is None else comm).Dup()
            world.rank, world.size = world.comm.rank, world.comm.size
            world.library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())
        with world.ending_with(lambda: world.comm and world.comm.Free()):
            if comm is None:
                world._refuse_separate_copies()
            yield world

    def _refuse_separate_copies(self) -> None:
        variable, count, _ = launched() or ("", 1, 0)
        if self.size == 1 and count > 1:
            raise InputError(
                f"The launcher started {count} processes ({variable}), but each is a rank 0 of its own: "
                f"it does not match the MPI library, which is {self.library}. Use that library's mpiexec, or "
                "srun --mpi=pmi2 for MPICH and srun --mpi=pmix for Open MPI. Nothing was written."
            )

    @contextmanager
    def guard(self) -> Iterator[None]:
        """For a command: rank 0 alone tells of a shared error, and one that is not shared aborts the job."""
        try:
            yield
        except BaseException as error:
            if self.size == 1 or (error is self._shared_error and self.rank == 0):
                raise
            if error is self._shared_error:
                raise SystemExit(getattr(error, "exit_code", 1)) from None
            try:
                Console().error(self._for_all(error))
                time.sleep(0.2)  # lets the launcher pass the message on
            finally:
                self.comm.Abort(1)

    @contextmanager
    def ending_with(self, collective: Callable[[], object]) -> Iterator[None]:
        """Like `finally`, but not after an error of this rank alone: the others would never join in."""
        try:
            yield
        except BaseException as error:
            if self.size == 1 or error is self._shared_error:
                collective()
            raise
        collective()

    def each(self, action: Callable[[], T], *, interruptible: bool = True) -> T:
        """Run `action` on every rank, and give each its own result."""
        result = failure = None
        try:
            with self.stop.interrupting() if interruptible else nullcontext():
                result = action()
        except (Exception, SystemExit, Stopped) as error:
            if self.size == 1:
                raise
            failure = self._for_all(error)
        if any(self.everyone(failure is not None)):
            self._shared_error = next(filter(None, self.everyone(failure)))
            raise self._shared_error
        return result  # type: ignore[return-value]

    def on_root(self, action: Callable[[], T], *, interruptible: bool = True) -> T | None:
        """Run `action` on rank 0 while the others idle."""
        return self.each(lambda: action() if self.rank == 0 else None, interruptible=interruptible)

    def _for_all(self, error: BaseException) -> InputError | RunError | Stopped:
        """The error in a form that any rank can unpickle. Call it while the error is being handled."""
        if isinstance(error, InputError | RunError | Stopped):
            return type(error)(*error.args)
        return RunError(f"on rank {self.rank} ({socket.gethostname()}):\n{traceback.format_exc()}")

    def barrier(self) -> None:
        if self.size > 1:
            _wait(self.comm.Ibarrier().Test)

    def broadcast(self, value: T | None) -> T:
        self.barrier()
        return self.comm.bcast(value) if self.size > 1 else value  # type: ignore[return-value]

    def everyone(self, value: T) -> list[T]:
        """Each rank's `value`, on every rank."""
        self.barrier()
        return self.comm.allgather(value) if self.size > 1 else [value]

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """The results in order, on every rank, whatever the number of ranks that shared the work."""
        shares = self.everyone(self.each(lambda: [function(item) for item in items[self.rank :: self.size]]))
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    @contextmanager
    def sharing(self, value: T | None) -> Iterator[T]:
        """Rank 0's `value` on every rank, its arrays read-only and, when large, held once a node.

        The memory is given back at the end, so nothing that outlives the block may point into it.
        """
        if self.comm is None:
            yield value  # type: ignore[misc]
            return
        buffers: list[pickle.PickleBuffer] = []
        skeleton = self.each(lambda: pickle.dumps(value, protocol=5, buffer_callback=buffers.append))
        if self.size == 1:  # a copy would double the memory
            yield pickle.loads(skeleton, buffers=[buffer.raw().toreadonly() for buffer in buffers])
            return
        skeleton, sizes = self.broadcast((skeleton, [buffer.raw().nbytes for buffer in buffers]))
        starts = np.cumsum([0, *(-(-size // ALIGNMENT) * ALIGNMENT for size in sizes)])
        with self._allocated(total := int(starts[-1])) as (memory, receivers):
            for start, buffer in zip(starts, buffers, strict=False):
                memory[start : start + buffer.raw().nbytes] = np.frombuffer(buffer.raw(), np.uint8)
            if receivers:
                for start in range(0, total, BROADCAST_BYTES):
                    receivers.Bcast(memory[start : start + BROADCAST_BYTES])
            self.barrier()
            memory.flags.writeable = False
            parts = [memory[start : start + size] for start, size in zip(starts, sizes, strict=False)]
            yield self.each(lambda: pickle.loads(skeleton, buffers=parts))

    @contextmanager
    def _allocated(self, size: int) -> Iterator[tuple[np.ndarray, Any]]:
        """A block of memory, and the communicator of the ranks that must fill theirs."""
        # Containers often have a small /dev/shm, and MPI dies of SIGBUS when it runs out.
        fits = not os.path.isdir("/dev/shm") or shutil.disk_usage("/dev/shm").free > 1.1 * size
        if size < SHARED_MEMORY_FROM or not all(self.everyone(fits)):
            yield np.empty(size, np.uint8), self.comm
            return
        node = self.comm.Split_type(self._mpi.COMM_TYPE_SHARED, key=self.rank)
        window = self._mpi.Win.Allocate_shared(size if node.rank == 0 else 0, 1, comm=node)
        leaders = self.comm.Split(0 if node.rank == 0 else self._mpi.UNDEFINED, self.rank)
        with self.ending_with(lambda: [handle.Free() for handle in (window, leaders, node) if handle]):
            yield np.asarray(window.Shared_query(0)[0], np.uint8)[:size], leaders

    def send(self, message: Any, rank: int) -> None:
        self.comm.send(message, rank)

    def ask_root(self, message: Any) -> Any:
        self.send(message, 0)
        return self.receive()[1]

    def receive(self) -> tuple[int, Any]:
        """The next message from any rank, and that rank."""
        status = self._mpi.Status()
        # The first probe only makes MPI look at the network; the second sees what it found.
        message = _wait(lambda: self.comm.improbe(status=status) or self.comm.improbe(status=status))
        return status.source, message.recv()
