"""A whole job, from the config to the last row. Every function here is collective."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.lock import exclusive
from hybrid_mpi.common.wording import duration
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.methods.plugins import method_class
from hybrid_mpi.parallel import dispatch
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.progress import Progress
from hybrid_mpi.parallel.schedule import Schedule
from hybrid_mpi.parallel.stopping import StopRequest
from hybrid_mpi.store.resume import Backlog, prepare_file
from hybrid_mpi.store.writing import RowWriter
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.probe import parallel_obstacle

EXIT_STOPPED = 75
MAX_ROWS = 20_000_000


@dataclass(frozen=True)
class RunOptions:
    shard: tuple[int, int] = (0, 1)  # this job runs the mocks whose index is shard[0] modulo shard[1]
    single_writer: bool = False
    progress: str = "auto"


def run_ensemble(
    world: World,
    build: Callable[[], Pipeline],
    output: Path,
    *,
    stop: StopRequest,
    console: Console,
    options: RunOptions = RunOptions(),
) -> int:
    """Run, resume or extend `output`, and return the exit code. Only rank 0 calls `build`."""
    output = output.resolve()
    with world.guard(), ExitStack() as locks:

        def prepare() -> tuple[Pipeline, Backlog]:
            pipeline = build()
            header = describe_run(pipeline, own_mocks(pipeline.config, options.shard))
            for note in header.provenance["notes"]:
                console.say(note)
            for warning in header.provenance["warnings"]:
                console.warn(warning)
            locks.enter_context(exclusive(output, console.warn))
            return pipeline, prepare_file(output, header, console)

        pipeline, backlog = world.on_root(prepare) or (None, None)
        if not world.broadcast(backlog is not None and len(backlog)):
            if backlog is not None:
                console.say(f"All {backlog.total} tasks in {output} are already done.")
            return 0
        pipeline = distribute(world, pipeline)
        return run_tasks(world, pipeline.run, backlog, output, stop=stop, console=console, options=options)


def distribute(world: World, pipeline: Pipeline | None) -> Pipeline:
    """Rank 0's pipeline on every rank, calibrated on start-up mocks that they share out."""
    config: Config = world.broadcast(pipeline.config if pipeline else None)
    for name in config.methods:
        method_class(name, config.plugins)  # a plug-in's module must be there before it is unpickled
    shared: Pipeline = world.share(pipeline)
    shared.calibrate(world.map(shared.null_statistics, range(config.hybrid.null_mocks)))
    return shared


def run_tasks(
    world: World,
    job: dispatch.Job,
    backlog: Backlog | None,
    output: Path,
    *,
    stop: StopRequest,
    console: Console,
    options: RunOptions,
) -> int:
    """Work off `backlog`, which rank 0 alone has, and return the exit code."""
    obstacle = None
    if world.size > 1:
        obstacle = "--single-writer is set" if options.single_writer else parallel_obstacle(world, output)
    parallel = world.size > 1 and obstacle is None
    started = world.broadcast(time.time())
    writer = (
        RowWriter(output, started, world.comm if parallel else None) if parallel or not world.rank else None
    )

    code = None
    if backlog is None:
        dispatch.work(world, job, writer, stop)
    else:
        assert writer is not None
        workers = max(world.size - 1, 1)
        how = (
            f"{workers} worker(s) write their own rows through mpio"
            if parallel
            else "rank 0 writes every row"
        )
        why = f", because {obstacle}" if obstacle else ""
        console.say(f"{len(backlog)} of {backlog.total} tasks to do on {world.size} rank(s); {how}{why}.")
        progress = Progress(backlog.total, len(backlog), console, options.progress)
        schedule = Schedule(backlog, workers, stop, progress)
        dispatch.serve(world, schedule, job, writer, stop)
        progress.close()
        code = _conclude(backlog, schedule, progress, console, f"{duration(time.time() - started)}: {output}")
    code = world.broadcast(code)
    if writer is not None:
        writer.close()
    return code


def _conclude(backlog: Backlog, schedule: Schedule, progress: Progress, console: Console, ending: str) -> int:
    left = len(backlog) - progress.done - progress.failed
    done = backlog.total - len(backlog) + progress.done
    console.say(
        f"{done} of {backlog.total} tasks done, {progress.failed} failed, {left} left, after {ending}"
    )
    if left and not schedule.hopeless:
        console.say(f"Stopped early by {schedule.stopped_by}. The same command resumes.")
        return EXIT_STOPPED
    if progress.failed:
        early = "Stopped early, because every task so far has failed. " if left else ""
        console.say(
            f"error: {early}`hybrid-mpi status` lists the causes; the same command tries those tasks again."
        )
        return 1
    return 0


def own_mocks(config: Config, shard: tuple[int, int] = (0, 1)) -> np.ndarray:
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
