"""The real master and store, on tasks that only sleep and rows of the reference task's size.

A file is filled half-way, resumed, and resumed with nothing left. Wall time counts, so use an idle machine.
"""

import json
import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.tasks import Record
from tools.support.commands import finish, hybrid_mpi, start_python
from tools.support.reference_setup import BUILTIN, SCENARIOS, announce


class Measured(NamedTuple):
    tasks: int
    prepare: float  # CPU seconds to create or check the file
    wall: float  # seconds from the first task's start to the last one's end
    master: float  # its CPU seconds meanwhile
    polling: float  # those of them in which it looked for a message in vain
    peak: float  # its megabytes
    round_trip: float  # seconds for a message to the last rank and back
    worker: float  # the CPU seconds of the last rank and its tasks' process


def launch(
    output: Path,
    tasks: int,
    *,
    share: float = 1,
    single_writer: bool = False,
    sleep: float = 0,
    ranks: int = 3,
    on: Sequence[str] = (),
) -> Measured:
    """A job on `share` of the mocks of a file of `tasks` rows."""
    arguments = json.dumps([str(output), tasks, share, single_writer, sleep])
    job = start_python(
        "-m", "tools.benchmarks.store", arguments, ranks=ranks, on=on, env={"OMP_NUM_THREADS": "1"}
    )
    result = finish(job, 900)
    assert result.returncode == 0, result.stderr
    return Measured(*json.loads(result.stdout))


def _prepare(output: Path, tasks: int, share: float) -> tuple[list[Record], Any, float]:
    from hybrid_mpi.config.load import config_from_table
    from hybrid_mpi.store.backlog import Backlog
    from hybrid_mpi.store.resume import Plan
    from hybrid_mpi.workflows.header import describe_run
    from hybrid_mpi.workflows.loading import load_experiment

    mocks = np.arange(tasks // len(SCENARIOS))
    table = {"mocks": len(mocks), "scenarios": SCENARIOS, "hybrid": {"null_mocks": 20, "n_sigma": 1e9}}
    experiment, record = load_experiment(config_from_table(table))
    experiment.calibrate()
    header, started = describe_run(experiment, record, mocks), time.process_time()
    Plan(output, header, Console()).carry_out(experiment.calibration)
    seconds = time.process_time() - started
    records = list(experiment.steps("seven-both", 0, experiment.config.methods))
    return records, Backlog(output, mocks[: int(share * len(mocks))]), seconds


def _round_trip(world: Any) -> float:
    """The least of several, since a busy machine only adds to it."""
    seconds = [np.inf]
    for _ in range(20):
        started = time.perf_counter()
        if world.rank == 0:
            world.comm.send(None, world.size - 1, tag=9)
            world.comm.recv(tag=9)
        elif world.rank == world.size - 1:
            world.comm.send(world.comm.recv(tag=9), 0, tag=9)
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def _polled(wait: Any, spent: list[float], ready: Any, *more: Any) -> Any:
    """Notes the CPU time up to the last look, which found the message."""
    looks = [time.process_time()]
    result = wait(lambda: looks.append(time.process_time()) or ready(), *more)
    spent.append(looks[-1] - looks[0])
    return result


def _job(output: str, tasks: int, share: float, single_writer: bool, sleep: float) -> None:
    from hybrid_mpi.parallel import mpi
    from hybrid_mpi.parallel.dispatch import Master
    from hybrid_mpi.parallel.mpi import World
    from hybrid_mpi.workflows.ensemble import run_tasks, writing_obstacle
    from hybrid_mpi.workflows.isolation import runner_for
    from hybrid_mpi.workflows.job import Job

    with World.joined() as world, world.guard():
        own, backlog, preparing = world.on_root(lambda: _prepare(Path(output), tasks, share)) or (None, (), 0)
        records, serve, round_trip = world.broadcast(own), Master.serve, _round_trip(world)

        found: list[float] = []

        def steps(*_: object) -> Iterator[Record]:
            time.sleep(sleep)
            return iter(records)

        def timed(master: Master, world: World, *, isolated: bool) -> None:
            """Without the file's opening and closing, which spin when ranks outnumber cores."""
            started = np.array([time.perf_counter(), time.process_time()])
            with patch.object(mpi, "_wait", partial(_polled, mpi._wait, polling := [])):
                serve(master, world, isolated=isolated)
            wall, cpu = np.array([time.perf_counter(), time.process_time()]) - started
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            found.extend([len(backlog), preparing, wall, cpu, sum(polling), peak, round_trip])

        with patch.object(Master, "serve", timed):
            job = Job(world, Console(quiet=True), single_writer)
            runner, obstacle = runner_for(job, steps, None), writing_obstacle(job, Path(output))
            before = sum(os.times()[:4])
            tally = run_tasks(job, runner, None if world.rank else backlog, Path(output), obstacle)
        assert (tally.failed, tally.left) == (0, 0)
        worker = world.everyone(sum(os.times()[:4]) - before)[-1]
        if found:
            print(json.dumps(Measured(*found, worker)))


def _status_seconds(path: Path, *flags: str) -> float:
    started = time.perf_counter()
    hybrid_mpi("status", path, *flags, expect=0)
    return time.perf_counter() - started


def main() -> None:
    announce(BUILTIN)
    print(
        "| tasks | writer | create | resume when full | tasks a second | master's CPU a task | its memory |"
    )
    print("|---" * 7 + "|")
    for tasks, single in ((10_000, True), (10_000, False), (100_000, False)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "o.h5")
            first, second, idle = (launch(path, tasks, share=x, single_writer=single) for x in (0.5, 1, 1))
            status = [_status_seconds(path, *flags) for flags in ([], ["--quick"])]
        assert (first.tasks + second.tasks, idle.tasks) == (tasks, 0)
        rate, cpu = tasks / (first.wall + second.wall), (first.master + second.master) / tasks
        print(
            f"| {tasks:,} | {'rank 0' if single else 'mpio'} | {first.prepare:.2f} s | "
            f"{idle.prepare:.2f} s | {rate:,.0f} | {1e6 * cpu:.0f} µs | "
            f"{max(run.peak for run in (first, second, idle)):.0f} MB |",
            flush=True,
        )
    print(f"status of {tasks:,} rows: {status[0]:.2f} s; with --quick {status[1]:.2f} s")


if __name__ == "__main__":
    if sys.argv[1:]:
        _job(*json.loads(sys.argv[1]))
    else:
        main()
