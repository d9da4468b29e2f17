"""Lets a lone process use all of its cores: it forks workers, which stand in for the ranks of a job."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

from hybrid_mpi.common.resources import memory_budgets, memory_limits
from hybrid_mpi.parallel.child import Child
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.stopping import HostsLost

MEMORY_MARGIN = 2  # tasks may take so many times the most that any has been seen to take
LEAST_MEMORY = 200 << 20  # bytes, for a task that ends before its memory is looked at


class ForkedWorkers(World):
    """Rank 0 of a world whose other ranks each run `work`. It has messages, but no collective calls."""

    def __init__(self, lone: World, count: int, work: Callable[[World], None]) -> None:
        super().__init__(lone.stop)
        self.size, self.hosts, self.silence = count + 1, lone.hosts * (count + 1), lone.silence
        # A limit from ulimit holds for each process, so more of them do not fill it sooner.
        shared = [limit for limit in memory_limits() if not limit.counts_untouched]
        self._free = min(budget.free for budget in memory_budgets([shared]))
        self._children = {
            rank: Child(partial(self._be_worker, work), traced=False) for rank in range(1, count + 1)
        }

    def _be_worker(self, work: Callable[[World], None], connection: Connection) -> None:
        self._to_root = connection
        work(self)

    def most_at_once(self, task_bytes: int | None) -> int:
        """The first task runs alone, which shows how many the memory can hold."""
        if task_bytes is None:
            return 1
        return max(self._free // (MEMORY_MARGIN * max(task_bytes, LEAST_MEMORY)), 1)

    def ask_root(self, message: Any) -> Any:
        self._to_root.send(message)
        return self._to_root.recv()

    def send(self, message: Any, rank: int) -> None:
        with suppress(OSError):  # it was killed, and its lease will run out
            self._children[rank].connection.send(message)

    def receive(self, within: float) -> tuple[int, Any] | None:
        alive = {rank: child for rank, child in self._children.items() if not child.connection.closed}
        ready = wait([child.connection for child in alive.values()], within)
        for rank, child in alive.items():
            if child.connection in ready:
                try:
                    return rank, child.connection.recv()
                except (EOFError, OSError):
                    child.end()
        return None

    def abandon(self, silent: Collection[int]) -> HostsLost:
        """Unlike MPI, nothing here waits for a worker that has died."""
        return HostsLost("the death of a worker")

    def close(self) -> None:
        for child in self._children.values():
            child.end()
