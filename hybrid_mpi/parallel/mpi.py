"""The ranks of a job. This is the only module that imports MPI; without an MPI library there is one rank."""

import os
import pickle
import shutil
import socket
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.parallel.launcher import launched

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
    """Methods other than `send` and `receive` are collective."""

    def __init__(self) -> None:
        self.comm: Any = None
        self.rank, self.size = 0, 1
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            self.library = f"none ({str(error).splitlines()[0]})"
        else:
            self._mpi = MPI
            self.comm = MPI.COMM_WORLD
            self.rank, self.size = self.comm.rank, self.comm.size
            self.library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())
        self._refuse_separate_copies()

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
        """An error on one rank would leave the others waiting for ever: report it and abort them all."""
        try:
            yield
        except _SharedError as shared:
            if self.rank == 0:
                raise shared.args[0] from None
            raise SystemExit(shared.args[0].exit_code) from None
        except BaseException as error:
            if self.size == 1:
                raise
            text = str(error) if isinstance(error, InputError | RunError) else "\n" + traceback.format_exc()
            try:
                Console().say(f"error: on rank {self.rank} ({socket.gethostname()}): {text}")
                time.sleep(0.2)  # lets the launcher pass the message on
            finally:
                self.comm.Abort(1)

    def on_root(self, action: Callable[[], T]) -> T | None:
        """Run `action` on rank 0 while the others idle. If it refuses, `guard` ends every rank."""
        result = failure = None
        if self.rank == 0:
            try:
                result = action()
            except (InputError, RunError) as error:
                failure = error
        if failure := self.broadcast(failure):
            raise _SharedError(failure)
        return result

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
        shares = self.everyone([function(item) for item in items[self.rank :: self.size]])
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def share(self, value: T | None) -> T:
        """Rank 0's `value` on every rank, its arrays read-only and, when large, held once a node."""
        buffers: list[pickle.PickleBuffer] = []
        skeleton = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        skeleton, sizes = self.broadcast((skeleton, [buffer.raw().nbytes for buffer in buffers]))
        starts = np.cumsum([0, *(-(-size // ALIGNMENT) * ALIGNMENT for size in sizes)])
        total = int(starts[-1])
        memory, receivers = self._allocate(total)
        for start, buffer in zip(starts, buffers, strict=False):
            memory[start : start + buffer.raw().nbytes] = np.frombuffer(buffer.raw(), np.uint8)
        if receivers:
            for start in range(0, total, BROADCAST_BYTES):
                receivers.Bcast(memory[start : start + BROADCAST_BYTES])
        self.barrier()
        memory.flags.writeable = False
        return pickle.loads(
            skeleton, buffers=[memory[a : a + n] for a, n in zip(starts, sizes, strict=False)]
        )

    def _allocate(self, size: int) -> tuple[np.ndarray, Any]:
        """A block of memory, and the communicator of the ranks that must fill theirs."""
        if self.size == 1:
            return np.empty(size, np.uint8), None
        # Containers often have a small /dev/shm, and MPI dies of SIGBUS when it runs out.
        fits = not os.path.isdir("/dev/shm") or shutil.disk_usage("/dev/shm").free > 1.1 * size
        if size < SHARED_MEMORY_FROM or not all(self.everyone(fits)):
            return np.empty(size, np.uint8), self.comm
        node = self.comm.Split_type(self._mpi.COMM_TYPE_SHARED, key=self.rank)
        window = self._mpi.Win.Allocate_shared(size if node.rank == 0 else 0, 1, comm=node)
        leaders = self.comm.Split(0 if node.rank == 0 else self._mpi.UNDEFINED, self.rank)
        return np.asarray(window.Shared_query(0)[0], np.uint8)[:size], leaders

    def send(self, message: Any, rank: int) -> None:
        self.comm.send(message, rank)

    def receive(self) -> tuple[int, Any]:
        """The next message from any rank, and that rank."""
        status = self._mpi.Status()
        # The first probe only makes MPI look at the network; the second sees what it found.
        message = _wait(lambda: self.comm.improbe(status=status) or self.comm.improbe(status=status))
        return status.source, message.recv()


class _SharedError(Exception):
    """Carries an error that every rank knows of."""
