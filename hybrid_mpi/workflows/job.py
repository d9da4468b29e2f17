"""How a command or a library call is carried out: rank 0 runs its program, and the other ranks serve it.

None of this changes a number.
"""

import importlib
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.kernels import warm_up
from hybrid_mpi.common.resources import memory_budgets, memory_limits
from hybrid_mpi.config.settings import Config
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.shared_memory import joined, split
from hybrid_mpi.parallel.stopping import HostsLost, Stopped, StopRequest

T = TypeVar("T")
IDLE_FACTOR = 4  # of the silence that a worker is allowed: between requests it has at most imports to do


@dataclass(frozen=True)
class Job:
    world: World
    console: Console = field(default_factory=Console)
    single_writer: bool = False
    progress: str = "auto"
    task_timeout: float | None = None  # seconds
    grace: float | None = None  # seconds that tasks under way have after a request to stop
    in_process: bool = False  # tasks run in the rank itself, not in a copy of it
    cores: int = 1  # on which a lone rank may run tasks
    earlier_threads: list[threading.Thread] = field(default_factory=threading.enumerate)
    warned: set[str] = field(default_factory=set)  # warnings that one job should not repeat

    def __post_init__(self) -> None:
        if self.task_timeout is not None and not self.task_timeout > 0:
            raise InputError("The task timeout must be more than 0 seconds. Leave it out for no limit.")
        if self.in_process and self.task_timeout is not None:
            raise InputError(
                "A task that runs in its rank's own process cannot be timed out. "
                "Leave out --in-process or --task-timeout."
            )

    @property
    def stop(self) -> StopRequest:
        return self.world.stop

    def workers_for(self, tasks: int) -> int:
        """How many processes will take so many tasks."""
        return self.world.size - 1 or max(min(self.cores, tasks), 1)

    def direct(self, program: Callable[["Workers"], T]) -> T:
        """Run `program` on rank 0, while the other ranks serve its requests.

        Every rank must call this, and every rank gets the program's result or its error.
        """
        world, workers = self.world, Workers(self)
        result: Any = None
        failure: BaseException | None = None
        step: Callable[..., Any] | None
        if world.rank:
            while step := _request(world, None):
                arguments: tuple[Any, ...]
                with world.sharing(None) as arguments:
                    step(self, *arguments)
        else:
            try:
                with self.stop.interrupting(), self.console.tracking():
                    result = program(workers)
            except (Exception, SystemExit, Stopped) as error:
                if workers.failure:
                    raise workers.failure from None  # the other ranks have it already
                failure = error
            with suppress(HostsLost):  # the program has ended, so its outcome stands
                _request(world, None)

        def conclude() -> Any:
            if failure:
                raise failure
            return result

        return world.broadcast(world.each(conclude, interruptible=False))


def _request(world: World, step: Callable[..., Any] | None) -> Callable[..., Any] | None:
    """Give rank 0's `step` to every rank. They may have waited long, so each must show that it is there."""
    patience = IDLE_FACTOR * world.silence
    step = world.broadcast(step, patience)
    world.barrier(patience)
    return step


class Workers:
    """Rank 0's way to put all the ranks of its `job` to work."""

    def __init__(self, job: Job) -> None:
        self.job, self.console = job, job.console
        self.memory = memory_budgets(job.world.everyone(memory_limits()))
        self.failure: BaseException | None = None

    @property
    def idle_cores(self) -> int:
        """The cores that rank 0 may use between requests: its own, or those of the ranks on its host."""
        world = self.job.world
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
        return max(self.job.cores, min(world.hosts.count(world.hosts[0]), allowed))

    def ask(self, step: Callable[..., T], *shared: Any, **own: Any) -> T:
        """Run the collective `step(job, *shared)` on every rank. Only rank 0's call gets the keywords.

        The arrays in `shared` are read-only, and held once a host.
        """
        world, stop = self.job.world, self.job.stop
        allowed = stop.allow_interruption(False)  # a rank must not leave a collective call alone
        try:
            if world.lost:
                raise world.lost
            _request(world, step)
            with world.sharing(shared) as arguments:
                result = step(self.job, *arguments, **own)
        except BaseException as error:
            self.failure = error
            raise
        stop.allow_interruption(allowed)
        return result

    def load_methods(self, config: Config) -> None:
        """Have every rank import the config's methods. This must come before any request that holds them."""
        slow = slow_imports(config)
        self.ask(_load_methods, config.plugins, plugin_sources(config.methods, config.plugins), slow)

    def own_copy(self, value: T) -> T:
        """A copy that shares `value`'s arrays, for rank 0 to calibrate while `value` stays fit to be sent.

        A plug-in need only be picklable before it is calibrated; without MPI it need not be at all.
        """
        if self.job.world.comm is None:
            return value
        return joined(*split(value))


def _load_methods(
    job: Job, plugins: Mapping[str, str], sources: Mapping[str, str], slow: Sequence[str]
) -> None:
    def load_plugins() -> None:
        if changed := [
            name for name, own in plugin_sources(sources, plugins).items() if own != sources[name]
        ]:
            raise RunError(
                f"The code of plugins.{changed[0]} is not the same on {job.world.named([job.world.rank])} "
                "as on rank 0. Does every host see the same file? If it was edited as the job began, "
                "run the command again."
            )

    job.world.each(load_plugins)
    if job.world.rank:  # meanwhile rank 0 goes on to read the inputs
        import_ahead(slow)


def slow_imports(config: Config) -> list[str]:
    own = ["numba"] if config.trends else []
    return own + [name for kind, _ in config.method_kinds().values() for name in kind.slow_imports]


def import_ahead(modules: Sequence[str]) -> None:
    """Import what the methods will need, or every new process for tasks would have to."""
    for name in modules:
        with suppress(ImportError):  # the method's first use reports it
            importlib.import_module(name)
    if "numba" in modules:
        warm_up()
