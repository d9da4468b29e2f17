"""Fills a result file with the rows of its tasks, on all ranks. `run` and `clean` share this."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path

import h5py
import numpy as np

from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.tasks import Outcome, Steps
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.parallel.dispatch import Master, Worker
from hybrid_mpi.parallel.forking import fork_obstacle
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.progress import Progress
from hybrid_mpi.parallel.runner import Runner
from hybrid_mpi.parallel.schedule import Schedule, Watch
from hybrid_mpi.store.backlog import Backlog, save_suspects
from hybrid_mpi.store.calibration import Calibration
from hybrid_mpi.store.resume import Plan
from hybrid_mpi.store.writing import FileGuard, RowWriter, withdraw_rows
from hybrid_mpi.workflows.calibration import start_up_statistics
from hybrid_mpi.workflows.job import Job

MAX_ROWS = 20_000_000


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


def fill(
    job: Job, experiment: Experiment, output: Path, plan: Plan | None = None, known: Calibration | None = None
) -> Tally:
    """Calibrate `experiment`, carry out rank 0's `plan`, and run the tasks left. This is collective."""
    calibration = start_up_statistics(job, list(experiment.shells.values()), known=known)
    job.world.each(lambda: experiment.calibrate(calibration))
    backlog = job.world.each(lambda: plan.carry_out(calibration) if plan else None)
    return run_tasks(job, experiment.steps, backlog, output, plugins=bool(experiment.config.plugins))


def run_tasks(
    job: Job, steps: Steps, backlog: Backlog | None, output: Path, *, plugins: bool = False
) -> Tally:
    """Work off `backlog`, which rank 0 alone has. `plugins` says that some method is a user's own."""
    world, obstacle = job.world, None
    if world.size > 1:
        obstacle = "--single-writer is set" if job.single_writer else parallel_obstacle(world, output)
    parallel = world.size > 1 and obstacle is None
    runner = Runner(steps, world.rank, isolated=_isolated(job, plugins), timeout=job.task_timeout)
    started = world.broadcast(time.time())
    comm, workers = world.comm if parallel else None, max(world.size - 1, 1)
    worker = partial(Worker, runner=runner, stop=job.stop, workers=workers)

    with ExitStack() as stack:

        def announce() -> tuple[FileGuard, Progress]:
            assert backlog is not None
            guard = stack.enter_context(closing(FileGuard(output, backlog.as_found)))
            how = (
                f"{workers} worker(s) write their own rows through mpio"
                if parallel
                else "rank 0 writes every row"
            )
            why = f", because {obstacle}" if obstacle else ""
            job.console.say(
                f"{len(backlog)} of {backlog.total} tasks to do on {world.size} rank(s); {how}{why}."
            )
            return guard, stack.enter_context(
                closing(Progress(backlog.total, len(backlog), job.console, job.progress))
            )

        # Before the workers begin to wait for tasks, after which only the master can dismiss them.
        guard, progress = world.on_root(announce) or (None, None)
        writer = world.each(
            lambda: RowWriter(output, started, comm) if parallel or not world.rank else None,
            interruptible=False,
        )

        def take_part() -> Tally | None:
            if backlog is None or guard is None or progress is None:
                worker(world.ask_root, write=writer.write if writer else None).work()
                return None
            assert writer is not None
            save_suspects(output, backlog.suspects)
            watch = Watch(
                backlog.suspects, backlog.usual_seconds, partial(save_suspects, output), progress.say
            )
            schedule = Schedule(backlog, workers, job.stop, progress, watch, job.grace)

            def stored(outcomes: list[Outcome]) -> None:
                guard.stored(outcomes)
                watch.flush()

            master = Master(schedule, writer.write, stored)
            if world.size > 1:
                master.serve(world)
            else:
                worker(master.answer, write=None).work()
            progress.close()
            guard.check()  # first, since it may be the cause of the master's failure
            master.raise_failure()
            if watch.stalled and not progress.done:
                raise RunError(
                    "Two jobs have had to cut off their tasks, and no task has ever finished. If the tasks "
                    "are just long, raise --time-limit or --grace; else the log names the method that hangs."
                )
            failed, left = progress.failed, len(backlog) - progress.done - progress.failed
            if schedule.only_failures_left:
                failed, left = failed + left, 0
            stopped_by = schedule.stopped_by if left and not schedule.hopeless else None
            seconds = time.time() - started
            return Tally(backlog.total, failed, left, seconds, stopped_by, progress.first_cause)

        def close() -> None:
            with suppress(OSError, RuntimeError):  # every row is written; the guard tells if one is missing
                if writer is not None:
                    writer.close()
            world.barrier()

        if guard:
            stack.callback(lambda: withdraw_rows(output, started) if guard.overwritten else None)
        with world.ending_with(close):
            tally = world.broadcast(world.each(take_part, interruptible=False))
        world.each(guard.check_closed if guard else lambda: None, interruptible=False)
    return tally


def _isolated(job: Job, plugins: bool) -> bool:
    """A plug-in that a fork might hang runs in its rank, unless a timeout is set, which would show it."""
    if job.in_process or not plugins:
        return not job.in_process
    obstacle = next(filter(None, job.world.everyone(fork_obstacle(job.earlier_threads))), None)
    if obstacle and job.world.rank == 0:
        job.console.warn(
            f"Tasks run in their ranks' own processes, as with --in-process, because {obstacle}. "
            "A task that hangs or crashes then takes the job with it."
            if job.task_timeout is None
            else f"--task-timeout needs a fork, although {obstacle}. If every task times out, leave it out."
        )
    return obstacle is None or job.task_timeout is not None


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


def parallel_obstacle(world: World, path: Path) -> str | None:
    """Why the ranks cannot all write beside `path`; None if they can. Collective."""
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
        if not all(world.everyone(probe.exists())):
            return "not every rank can see the output folder"
        try:
            file = h5py.File(probe, "r+", driver="mpio", comm=world.comm)
        except OSError:
            return "this file system refuses MPI-IO"  # a collective open fails on all ranks
        written = _succeeds(lambda: file["marks"].__setitem__(world.rank, 1))
        world.barrier()
        closed = _succeeds(file.close)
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
