"""The ranks of a job. This is the only module that imports MPI; without an MPI library there is one rank."""

import mmap
import os
import pickle
import socket
import sys
import time
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NoReturn, TypeVar

import numpy as np

from hybrid_mpi.common.console import Console, duration
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.process import handlers_kept
from hybrid_mpi.parallel import shared_memory
from hybrid_mpi.parallel.launcher import count_from, forget_inherited_step, launched
from hybrid_mpi.parallel.stopping import LONGEST_STEP, HostsLost, Stopped, StopRequest, aborts

T = TypeVar("T")
R = TypeVar("R")

SHORTEST_NAP, LONGEST_NAP = 2e-5, 4e-3  # seconds
SILENCE = 15  # seconds without a report, after which a worker is given up
# A rank that is not running tasks sends no reports, so it gets so many times as long. After a request to
# stop it gets the second number.
BUSY_FACTOR, STOPPING_FACTOR = 40, 2
ROLL_CALL = 2.0  # seconds for an answer
SHARED_MEMORY_FROM = 16 << 20  # bytes; below this a private copy costs nothing worth saving
BROADCAST_BYTES = 32 << 20
ALIGNMENT = 64
_MESSAGE, _ROLL = 0, 1  # tags


def _wait(ready: Callable[[], T], patience: Callable[[], float], longest_nap: float = LONGEST_NAP) -> T:
    """The first true result of `ready`, or the last false one. Time spent suspended does not count.

    MPI's own waits spin a whole core, hold up signal handlers, and wait for ever for a host that has died.
    """
    nap, waited, looked = SHORTEST_NAP, 0.0, time.monotonic()
    while not (result := ready()) and waited < patience():
        time.sleep(nap)
        nap = min(1.5 * nap, longest_nap)
        earlier, looked = looked, time.monotonic()
        waited += min(looked - earlier, LONGEST_STEP)
    return result


class World:
    """Methods other than `send`, `receive`, `ask_root` and `abandon` are collective.

    An error inside `each`, `on_root` or `map` is raised on every rank, so that none waits for ever. So is
    Stopped, if a signal reaches the `stop` of any rank, unless the action is not `interruptible`. If some
    rank never comes to a collective call, rank 0 abandons all the others and raises HostsLost. A
    `patience`, in seconds, shortens that wait where the others are known to be idle.
    """

    def __init__(self, stop: StopRequest | None = None) -> None:
        """Make a world of this process alone, without MPI."""
        self.stop = stop or StopRequest()
        self.comm: Any = None
        self._mpi: Any = None
        self.rank, self.size, self.library = 0, 1, "none"
        self.hosts = [socket.gethostname()]  # by rank
        self.silence: float = SILENCE
        self.lost: HostsLost | None = None
        self._shared_error: BaseException | None = None
        self._sending: dict[int, Any] = {}  # by rank; MPI needs a message until it has gone
        self._arriving: list[tuple[int, Any]] = []
        self.unfinished: list[Any] = []  # calls and files that wait for a lost host, and must never be freed

    @classmethod
    @contextmanager
    def joined(cls, comm: Any = None, stop: StopRequest | None = None) -> Iterator["World"]:
        """The ranks of `comm`, or of the whole job. A duplicate keeps our messages from the caller's."""
        forget_inherited_step()
        world = cls(stop)
        world.silence = count_from("HYBRID_MPI_SILENCE", 0) or SILENCE
        try:
            with handlers_kept():  # MPI libraries install their own as they start
                from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            world.library = f"none ({str(error).splitlines()[0]})"
        else:
            if comm is not None and (not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL):
                raise InputError("comm: give an mpi4py communicator that this process belongs to.")
            world._mpi, (world.comm, duplicating) = MPI, (MPI.COMM_WORLD if comm is None else comm).Idup()
            _wait(duplicating.Test, lambda: np.inf)  # the caller's other ranks may have work of their own
            world.rank, world.size = world.comm.rank, world.comm.size
            world.hosts = world.comm.allgather(socket.gethostname())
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
                "srun with --mpi=pmi2 for MPICH, --mpi=cray_shasta for Cray's MPICH and --mpi=pmix for "
                "Open MPI. Nothing was written."
            )

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Guard a command: rank 0 alone reports a shared error, and an unshared one aborts the job."""
        try:
            yield
        except BaseException as error:
            if self.size == 1 or (error is self._shared_error and self.rank == 0):
                raise
            if error is self._shared_error:
                raise SystemExit(getattr(error, "exit_code", 1)) from None
            try:
                Console().error(self._for_all(error))
            finally:
                self._abort(1)

    def _abort(self, code: int) -> NoReturn:
        try:
            sys.stdout.flush()
            time.sleep(0.2)  # lets the launcher pass our last message on
        finally:
            self._mpi.COMM_WORLD.Abort(code)  # on any other communicator, MPICH waits for every host
            os._exit(code)

    def named(self, ranks: Collection[int]) -> str:
        """The hosts of these ranks, for a message."""
        by_host: dict[str, list[int]] = {}
        for rank in sorted(ranks):
            by_host.setdefault(self.hosts[rank], []).append(rank)
        return ", ".join(
            f"host {host} (rank {own[0]}{f' and {len(own) - 1} more' if own[1:] else ''})"
            for host, own in by_host.items()
        )

    def abandon(self, silent: Collection[int]) -> HostsLost:
        """Rank 0 goes on alone, since no collective call can end any more. The job ends in an abort."""
        self.lost = HostsLost(f"the loss of {self.named(silent) or 'the network'}")
        self.comm, self.size = None, 1
        aborts.append(self._abort)
        return self.lost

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
        if failures := {rank: error for rank, error in enumerate(self.everyone(failure)) if error}:
            self._shared_error = first = failures[min(failures)]
            if isinstance(first, InputError) and 0 not in failures:  # so the fault lies with those hosts
                first.args = tuple(f"on {self.named(failures)}: {fault}" for fault in first.args)
            raise first
        return result  # type: ignore[return-value]

    def on_root(self, action: Callable[[], T], *, interruptible: bool = True) -> T | None:
        """Run `action` on rank 0 while the others idle."""
        return self.each(lambda: action() if self.rank == 0 else None, interruptible=interruptible)

    def _for_all(self, error: BaseException) -> InputError | RunError | Stopped:
        """The error in a form that any rank can unpickle. Call it while the error is being handled."""
        if isinstance(error, InputError | RunError | Stopped):
            return type(error)(*error.args)
        return RunError(f"on rank {self.rank} ({socket.gethostname()}):\n{traceback.format_exc()}")

    def barrier(self, patience: float | None = None) -> None:
        if self.size > 1:
            self._complete(self.comm.Ibarrier(), patience)

    def broadcast(self, value: T | None, patience: float | None = None) -> T:
        return self.everyone(value if self.rank == 0 else None, patience)[0]  # type: ignore[return-value]

    def everyone(self, value: T, patience: float | None = None) -> list[T]:
        """Gather each rank's `value` on every rank."""
        if self.size == 1:
            return [value]
        own, sizes = b"" if value is None else pickle.dumps(value, 5), np.empty(self.size, np.int64)
        self._complete(self.comm.Iallgather(np.array([len(own)], np.int64), sizes), patience)
        gathered = np.empty(sizes.sum(), np.uint8)
        if gathered.size:
            self._complete(self.comm.Iallgatherv(own, (gathered, sizes)), longest_nap=SHORTEST_NAP)
        parts = np.split(gathered, np.cumsum(sizes)[:-1])
        return [pickle.loads(part.data) if part.size else None for part in parts]  # type: ignore[misc]

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """The results in order, on every rank, whatever the number of ranks that shared the work."""
        shares = self.everyone(self.each(lambda: [function(item) for item in items[self.rank :: self.size]]))
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def _patience(self) -> float:
        return self.silence * (STOPPING_FACTOR if self.stop.requested else BUSY_FACTOR)

    def _complete(
        self, request: Any, patience: float | None = None, longest_nap: float = LONGEST_NAP
    ) -> None:
        """Wait for a collective call. Rank 0 may be long at its own work, so only it gives up."""
        if self.rank:
            _wait(lambda: self._ended(request), lambda: np.inf, longest_nap)
        elif not _wait(request.Test, lambda: min(patience or np.inf, self._patience()), longest_nap):
            self.unfinished.append(request)
            raise self.abandon(self._absent())

    def _ended(self, request: Any) -> bool:
        """A rank that waits also answers rank 0's roll call, which finds out who is missing."""
        if self.comm.iprobe(0, _ROLL):
            self.comm.send(self.comm.recv(source=0, tag=_ROLL), 0, _ROLL)
        return request.Test()

    def _absent(self) -> set[int]:
        absent = set(range(1, self.size))
        self.unfinished += [self.comm.isend(rank, rank, _ROLL) for rank in absent]

        def all_present() -> bool:
            while self.comm.iprobe(tag=_ROLL):
                absent.discard(self.comm.recv(tag=_ROLL))
            return not absent

        _wait(all_present, lambda: ROLL_CALL)
        return absent

    @contextmanager
    def sharing(self, value: T | None) -> Iterator[T]:
        """Rank 0's `value` on every rank, its arrays read-only and, when large, held once a host."""
        if self.comm is None:
            yield value  # type: ignore[misc]
            return
        skeleton, parts = self.each(lambda: shared_memory.split(value))
        if self.size > 1:
            skeleton, sizes = self.broadcast((skeleton, [part.size for part in parts]))
            starts = np.cumsum([0, *(-(-size // ALIGNMENT) * ALIGNMENT for size in sizes)])
            memory, receivers = self._allocated(int(starts[-1]))
            for start, part in zip(starts, parts, strict=False):
                memory[start : start + part.size] = part
            if receivers:
                self._broadcast_bytes(memory, receivers)
            self.barrier()
            if receivers and receivers is not self.comm:
                receivers.Free()
            parts = [memory[start : start + size] for start, size in zip(starts, sizes, strict=False)]
        yield self.each(lambda: shared_memory.joined(skeleton, parts))

    def _allocated(self, size: int) -> tuple[np.ndarray, Any]:
        """A block of memory, and the communicator of the ranks that must fill theirs."""
        if size >= SHARED_MEMORY_FROM:
            leads = self.rank == (leader := self.hosts.index(self.hosts[self.rank]))
            path, descriptor = self.everyone(shared_memory.new_file() if leads else None)[leader], None
            with suppress(OSError):
                descriptor = os.open(path or "", os.O_RDWR)
            self.barrier()
            usable = descriptor is not None
            try:
                if leads and path and descriptor is not None:
                    os.unlink(path)  # while it is empty, so that a kill leaves no memory taken
                    os.posix_fallocate(descriptor, 0, size)  # containers often have a small /dev/shm
            except OSError:
                usable = False
            if all(self.everyone(usable)) and descriptor is not None:
                receivers = self.comm.Split(0 if leads else self._mpi.UNDEFINED, self.rank)
                return shared_memory.mapped(descriptor, size), receivers
            if descriptor is not None:
                os.close(descriptor)
        return np.empty(size, np.uint8), self.comm

    def _broadcast_bytes(self, memory: np.ndarray, receivers: Any) -> None:
        """An RDMA network may keep what it has touched from a fork, so it only gets a buffer of its own."""
        buffer = np.frombuffer(mmap.mmap(-1, BROADCAST_BYTES, mmap.MAP_PRIVATE), np.uint8)
        for start in range(0, memory.size if receivers.size > 1 else 0, BROADCAST_BYTES):
            part = memory[start : start + BROADCAST_BYTES]
            if self.rank == 0:
                buffer[: part.size] = part
            self._complete(receivers.Ibcast(buffer[: part.size]), longest_nap=SHORTEST_NAP)
            part[:] = buffer[: part.size]

    def most_at_once(self, task_bytes: int | None) -> int:
        """How many workers may hold tasks, if the largest has taken so many bytes. Here that is all."""
        return self.size

    def send(self, message: Any, rank: int) -> None:
        """Send without waiting. A rank must have answered the last message before it is sent another."""
        if earlier := self._sending.get(rank):
            earlier.Wait()
        self._sending[rank] = self.comm.isend(message, rank, _MESSAGE)

    def finish_sending(self) -> None:
        """Call this once every rank is known to have had its last message."""
        self._mpi.Request.Waitall(list(self._sending.values()))
        self._sending.clear()

    def ask_root(self, message: Any) -> Any:
        self.send(message, 0)
        if answer := _wait(self._arrived, self._patience):
            return answer[1]
        Console().warn(f"{self.named([0])} has not answered for {duration(self._patience())}. Stopping.")
        self._abort(Stopped.exit_code)

    def receive(self, within: float) -> tuple[int, Any] | None:
        """The next message from any rank, and that rank; None if there is none in time."""
        return _wait(self._arrived, lambda: within)

    def _arrived(self) -> tuple[int, Any] | None:
        """A long message comes in parts, and its sender may fall silent between them."""
        status = self._mpi.Status()
        # The first probe only makes MPI look at the network; the second sees what it found.
        if found := self.comm.improbe(tag=_MESSAGE, status=status) or self.comm.improbe(
            tag=_MESSAGE, status=status
        ):
            self._arriving.append((status.source, found.irecv()))
        for position, (rank, request) in enumerate(self._arriving):
            whole, message = request.test()
            if whole:
                del self._arriving[position]
                return rank, message
        return None
