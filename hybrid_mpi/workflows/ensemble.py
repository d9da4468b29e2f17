"""Fills a result file with the rows of its tasks, on all ranks. `run` and `clean` share this."""

import glob
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import cast

import h5py
import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.tasks import Outcome
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.parallel.dispatch import Master, serve, work
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.progress import Progress
from hybrid_mpi.parallel.runner import Runner
from hybrid_mpi.parallel.schedule import Schedule, Watch
from hybrid_mpi.store.backlog import Backlog, save_suspects
from hybrid_mpi.store.calibration import Calibration
from hybrid_mpi.store.creation import EmptySpan, building, write_empty_rows
from hybrid_mpi.store.resume import Plan
from hybrid_mpi.store.writing import FileGuard, RowWriter, withdraw_rows
from hybrid_mpi.workflows.calibration import start_up_statistics
from hybrid_mpi.workflows.isolation import runner_for
from hybrid_mpi.workflows.job import IDLE_FACTOR, Job, Workers

MAX_ROWS = 20_000_000
SHARED_FILLING_FROM = 16 << 20  # bytes of empty rows; rank 0 writes fewer in the time of a request
CHECKPOINT = ".calibration-"  # comes between the name of a result file and a digest of its set-up


@dataclass(frozen=True)
class Tally:
    """Where a file stands after a job."""

    total: int
    failed: int = 0
    left: int = 0
    seconds: float = 0.0
    stopped_by: str | None = None  # a signal, the time limit or a lost host, if tasks are left because of it
    first_cause: str | None = None

    def __str__(self) -> str:
        done = self.total - self.failed - self.left
        return f"{done} of {self.total} tasks done, {self.failed} failed, {self.left} left"


def fill(
    job: Job,
    experiment: Experiment,
    output: Path,
    checkpoint: Path | None = None,
    plan: Plan | None = None,
    known: Calibration | None = None,
) -> Tally:
    """Calibrate `experiment`, carry out rank 0's `plan`, and run the tasks left. This is collective.

    The calibration is kept in `checkpoint` until the result file has it.
    """
    world, shells = job.world, list(experiment.shells.values())
    require_mock_maps(world, experiment)
    calibration = start_up_statistics(job, shells, checkpoint=checkpoint, known=known)
    world.each(lambda: experiment.calibrate(calibration))
    obstacle, backlogs = writing_obstacle(job, output), list[Backlog]()

    def build(workers: Workers) -> None:
        def empty_together(draft: Path, spans: Sequence[EmptySpan]) -> None:
            if obstacle or sum(span.size for span in spans) < SHARED_FILLING_FROM:
                return write_empty_rows(draft, spans)
            workers.ask(_write_own_share, draft, spans)

        backlogs.append(cast(Plan, plan).carry_out(calibration, empty_together))
        for stale in output.parent.glob(f"{glob.escape(output.name)}{CHECKPOINT}*") if checkpoint else ():
            stale.unlink(missing_ok=True)

    job.direct(build)
    if world.lost:
        raise world.lost
    with closing(runner_for(job, experiment.steps, experiment.config)) as runner:
        return run_tasks(job, runner, next(iter(backlogs), None), output, obstacle)


def _write_own_share(job: Job, draft: Path, spans: Sequence[EmptySpan]) -> None:
    def write() -> None:
        with building(draft):
            write_empty_rows(draft, spans, (job.world.rank, job.world.size))

    job.world.each(write)


def require_mock_maps(world: World, experiment: Experiment) -> None:
    """Rank 0 has read all other inputs for everyone, but a task reads its own sky. This is collective."""

    def look() -> None:
        for shell in experiment.shells.values():
            source, mocks = shell.config.sky.mock_maps, range(shell.config.mocks)
            for path in map(source.path_of, mocks) if source else ():
                if not os.access(path, os.R_OK):
                    raise InputError(f"mock_maps: {path} cannot be read. Put it where every host sees it.")

    first_of_its_host = world.rank and world.hosts.index(world.hosts[world.rank]) == world.rank
    world.each(look if first_of_its_host else lambda: None)


def run_tasks(job: Job, runner: Runner, backlog: Backlog | None, output: Path, obstacle: str | None) -> Tally:
    """Work off `backlog`, which rank 0 alone has. Workers write their rows, barring an `obstacle`."""
    world, started = job.world, job.world.broadcast(time.time())
    comm = world.comm if world.size > 1 and obstacle is None else None
    with ExitStack() as stack:

        def announce(backlog: Backlog) -> tuple[FileGuard, Progress]:
            guard = stack.enter_context(closing(FileGuard(output, backlog.as_found)))
            stack.callback(lambda: withdraw_rows(output, started) if guard.overwritten else None)
            own_rows = f"{world.size - 1} worker(s) write their own rows through mpio"
            how = (
                own_rows
                if comm
                else "rank 0 writes every row" + (f", because {obstacle}" if obstacle else "")
            )
            job.console.say(f"{len(backlog)} of {backlog.total} tasks to do on {world.size} rank(s); {how}.")
            progress = Progress(backlog.total, len(backlog), job.console, job.progress)
            return guard, stack.enter_context(closing(progress))

        # Before the workers begin to wait for tasks, after which only the master can dismiss them.
        guard, progress = world.each(lambda: None if backlog is None else announce(backlog)) or (None, None)
        writer = world.each(
            lambda: RowWriter(output, started, comm) if comm or not world.rank else None, interruptible=False
        )

        def take_part() -> Tally | None:
            if backlog is None or guard is None or progress is None or writer is None:
                work(world, runner, writer.write if writer else None)
                return None
            tally = _hand_out(job, runner, backlog, output, writer, guard, progress)
            return replace(tally, seconds=time.time() - started)

        def close() -> None:
            if world.lost and comm:
                world.unfinished.append(writer)
                return
            with suppress(OSError, RuntimeError):  # every row is written; the guard tells if one is missing
                if writer is not None:
                    writer.close()
            world.barrier(world.silence * IDLE_FACTOR)

        with world.ending_with(close):
            tally = world.broadcast(world.each(take_part, interruptible=False))
        if world.lost and guard and guard.lacks_rows():
            raise world.lost  # they were still in some host's cache; the next job computes them again
        world.each(guard.check_closed if guard else lambda: None, interruptible=False)
    return tally


def _hand_out(
    job: Job,
    runner: Runner,
    backlog: Backlog,
    output: Path,
    writer: RowWriter,
    guard: FileGuard,
    progress: Progress,
) -> Tally:
    world = job.world
    save_suspects(output, backlog.suspects)
    watch = Watch(backlog.suspects, backlog.usual_seconds, partial(save_suspects, output), progress.say)
    workers = job.workers_for(len(backlog))
    schedule = Schedule(backlog, workers, job.stop, progress, watch, job.grace)

    def stored(outcomes: list[Outcome]) -> None:
        guard.stored(outcomes)
        watch.flush()

    serve(world, runner, master := Master(schedule, writer.write, stored), workers)
    progress.close()
    guard.check()  # first, since it may be the cause of the master's failure
    master.raise_failure()
    watch.raise_if_stalled()
    failed, left = progress.failed, len(backlog) - progress.done - progress.failed
    if schedule.only_failures_left and not world.lost:
        failed, left = failed + left, 0
    cause = schedule.stopped_by or (world.lost.args[0] if world.lost else None)
    stopped_by = cause if left and not schedule.hopeless else None
    return Tally(backlog.total, failed, left, stopped_by=stopped_by, first_cause=progress.first_cause)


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


def writing_obstacle(job: Job, path: Path) -> str | None:
    """Why several ranks cannot all write beside `path`, if they cannot. This is collective."""
    if (world := job.world).size == 1:
        return None
    if job.single_writer:
        return "--single-writer is set"
    if not h5py.get_config().mpi:
        return "h5py is built without MPI"
    probe = path.with_name(path.name + ".probe")

    def create() -> None:
        with h5py.File(probe, "w", locking=False) as file:
            file["marks"] = np.zeros(world.size, np.int64)

    def arrived() -> bool:
        with h5py.File(probe, "r", locking=False) as file:
            return bool(file["marks"][:].all())

    try:
        if not world.broadcast(world.on_root(lambda: _succeeds(create))):
            return "no test file could be made"
        if blind := [rank for rank, sees in enumerate(world.everyone(probe.exists())) if not sees]:
            return f"the output folder cannot be seen from {world.named(blind)}"
        try:
            file = h5py.File(probe, "r+", driver="mpio", comm=world.comm)
        except OSError:
            return "this file system refuses MPI-IO"  # a collective open fails on all ranks
        world.unfinished.append(file)
        written = _succeeds(lambda: file["marks"].__setitem__(world.rank, 1))
        world.barrier()
        closed = _succeeds(world.unfinished.pop().close)
        if not all(world.everyone(written and closed)) or not world.broadcast(world.on_root(arrived)):
            return "this file system refuses parallel writes"
        return None
    finally:
        if world.rank == 0:
            probe.unlink(missing_ok=True)


def _succeeds(action: Callable[[], object]) -> bool:
    try:
        action()
    except (OSError, RuntimeError):
        return False
    return True
