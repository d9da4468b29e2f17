"""The steps of an ensemble that `run` and `clean` share. Every function that takes a World is collective."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.tomography import Experiment
from hybrid_mpi.methods.plugins import method_class
from hybrid_mpi.parallel import dispatch
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.progress import Progress
from hybrid_mpi.parallel.schedule import Schedule
from hybrid_mpi.parallel.stopping import StopRequest
from hybrid_mpi.store.resume import Backlog
from hybrid_mpi.store.writing import RowWriter
from hybrid_mpi.workflows.probe import parallel_obstacle

MAX_ROWS = 20_000_000
E = TypeVar("E", bound=Experiment)


@dataclass(frozen=True)
class Job:
    """How the work is carried out. None of this changes a number."""

    world: World
    console: Console = field(default_factory=Console)
    stop: StopRequest = field(default_factory=StopRequest)
    single_writer: bool = False
    progress: str = "auto"


@dataclass(frozen=True)
class Tally:
    """Where a file stands after a job."""

    total: int
    failed: int = 0
    left: int = 0
    seconds: float = 0.0
    stopped_by: str | None = None  # a signal or the time limit, if tasks are left because of it
    first_cause: str | None = None

    def __str__(self) -> str:
        done = self.total - self.failed - self.left
        return f"{done} of {self.total} tasks done, {self.failed} failed, {self.left} left"


@contextmanager
def distributed(world: World, pipeline: E | None) -> Iterator[E]:
    """Rank 0's pipeline on every rank, calibrated on start-up mocks that they share out."""
    # A plug-in's module must be there before it is unpickled.
    naming = world.broadcast(pipeline.config.model_dump(include={"methods", "plugins"}) if pipeline else None)
    world.each(lambda: [method_class(name, naming["plugins"]) for name in naming["methods"]])
    with world.sharing(pipeline) as shared:
        statistics: Any = world.map(shared.null_statistics, range(shared.config.hybrid.null_mocks))
        world.each(lambda: shared.calibrate(statistics))
        yield shared


def run_tasks(job: Job, task: dispatch.Perform, backlog: Backlog | None, output: Path) -> Tally:
    """Work off `backlog`, which rank 0 alone has."""
    world, obstacle = job.world, None
    if world.size > 1:
        obstacle = "--single-writer is set" if job.single_writer else parallel_obstacle(world, output)
    parallel = world.size > 1 and obstacle is None
    started = world.broadcast(time.time())
    comm, workers = world.comm if parallel else None, max(world.size - 1, 1)

    def announce() -> Progress:
        assert backlog is not None
        how = (
            f"{workers} worker(s) write their own rows through mpio"
            if parallel
            else "rank 0 writes every row"
        )
        why = f", because {obstacle}" if obstacle else ""
        job.console.say(f"{len(backlog)} of {backlog.total} tasks to do on {world.size} rank(s); {how}{why}.")
        return Progress(backlog.total, len(backlog), job.console, job.progress)

    # Before the workers begin to wait for tasks, after which only the master can dismiss them.
    progress = world.on_root(announce)
    writer = world.each(lambda: RowWriter(output, started, comm) if parallel or not world.rank else None)

    def take_part() -> Tally | None:
        write = writer.write if writer else None
        if backlog is None or progress is None:
            dispatch.work(world, task, write, job.stop)
            return None
        assert write is not None
        schedule = Schedule(backlog, workers, job.stop, progress)
        with closing(progress):
            dispatch.serve(world, schedule, task, write, job.stop)
        left = len(backlog) - progress.done - progress.failed
        stopped_by = schedule.stopped_by if left and not schedule.hopeless else None
        return Tally(
            backlog.total, progress.failed, left, time.time() - started, stopped_by, progress.first_cause
        )

    with world.ending_with(writer.close if writer else lambda: None):
        return world.broadcast(world.each(take_part))


def own_mocks(config: Config, shard: tuple[int, int] = (0, 1)) -> np.ndarray:
    """Those whose index is shard[0] modulo shard[1]."""
    mocks = np.arange(config.mocks)[shard[0] :: shard[1]]
    if not len(mocks):
        raise InputError(
            f"--shard {shard[0]}/{shard[1]} holds none of the {config.mocks} mocks. Use fewer shards."
        )
    if (rows := prod((len(mocks), len(config.scenarios)))) > MAX_ROWS:
        raise InputError(
            f"{rows:,} tasks are more than the limit of {MAX_ROWS:,} a file. Lower mocks or use --shard."
        )
    return mocks
