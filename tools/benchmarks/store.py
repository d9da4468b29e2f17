"""The real master and store with tasks that cost nothing, and a model of larger jobs from what they cost.

Rows have the reference task's size. A file is filled half-way, resumed, and resumed with nothing left.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.parallel.schedule import batch_seconds
from tools.support.commands import finish, hybrid_mpi, start_python
from tools.support.reference_setup import BUILTIN, SCENARIOS, announce

TASK_SECONDS, START_UP_SECONDS, TASKS = 0.2, 10.0, 100_000  # the job that is modelled


def job(output: Path, tasks: int, share: float, single_writer: bool) -> None:
    """One job on every rank: `share` of the file's mocks. Rank 0 prints what it measured."""
    from hybrid_mpi.config.load import config_from_table
    from hybrid_mpi.parallel.mpi import World
    from hybrid_mpi.store.resume import Plan
    from hybrid_mpi.workflows.ensemble import run_tasks
    from hybrid_mpi.workflows.header import describe_run
    from hybrid_mpi.workflows.job import Job
    from hybrid_mpi.workflows.loading import load_inputs

    console, backlog = Console(), None
    mocks = tasks // len(SCENARIOS)
    table = {"mocks": mocks, "scenarios": SCENARIOS, "hybrid": {"null_mocks": 20, "n_sigma": 1e9}}
    with World.joined() as world, world.guard():
        pipeline, account = load_inputs(config_from_table(table))
        pipeline.calibrate()
        records = list(pipeline.steps("seven-both", 0, pipeline.config.methods))
        world.barrier()
        started = time.perf_counter()
        if world.rank == 0:
            if not output.exists():
                Plan(output, describe_run(pipeline, account, np.arange(mocks)), console).carry_out()
            backlog = Plan(
                output, describe_run(pipeline, account, np.arange(int(share * mocks))), console
            ).carry_out()
        world.barrier()
        prepared, cpu = time.perf_counter(), time.process_time()
        run_tasks(Job(world, single_writer=single_writer), lambda *_: iter(records), backlog, output)
        wall, cpus = time.perf_counter() - prepared, world.everyone(time.process_time() - cpu)
        if backlog is not None:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            figures = {
                "prepare": prepared - started,
                "wall": wall,
                "master": cpus[0],
                "workers": sum(cpus[1:]),
            }
            print(json.dumps(figures | {"tasks": len(backlog), "peak": peak}))


def launch(*args: object) -> dict[str, float]:
    result = finish(start_python("-m", __spec__.name, *args, ranks=3, env={"OMP_NUM_THREADS": "1"}), 900)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def status_seconds(path: Path, *flags: str) -> float:
    started = time.perf_counter()
    hybrid_mpi("status", path, *flags, expect=0)
    return time.perf_counter() - started


def message_seconds() -> float:
    """The master's CPU time for one report and its answer, from an exchange of real messages."""
    result = finish(start_python("-m", __spec__.name, "messages", ranks=2))
    assert result.returncode == 0, result.stderr
    return float(result.stdout)


def messages(count: int = 5000) -> None:
    from hybrid_mpi.common.tasks import Outcome, Task
    from hybrid_mpi.parallel.mpi import World

    task = Task((0, 0), "seven-both", 0, ("none", "additive", "multiplicative", "hybrid"))
    with World.joined() as world:
        started = time.process_time()
        for _ in range(count):
            world.send(([Outcome(task, 1, 0.2, 0.0)], True, None) if world.rank else [task], 1 - world.rank)
            world.receive()
        if world.rank == 0:
            print((time.process_time() - started) / count)


def model(message: float, per_task: dict[bool, float]) -> None:
    print(f"\nMODEL: {TASKS:,} tasks of {TASK_SECONDS} s, after {START_UP_SECONDS:.0f} s of start-up")
    print(
        "| ranks | writer | batch | master's load | rows a second | wall | efficiency |\n" + "|---" * 7 + "|"
    )
    for ranks in (128, 1024, 8192):
        workers = ranks - 1
        batch = max(1, min(int(batch_seconds(workers) / TASK_SECONDS), TASKS // (4 * workers)))
        for single, cost in per_task.items():
            load = workers / TASK_SECONDS * (cost + message / batch)
            rate = workers / TASK_SECONDS / max(load, 1)
            wall = START_UP_SECONDS + TASKS / rate + TASK_SECONDS
            print(
                f"| {ranks:,} | {'rank 0' if single else 'mpio'} | {batch} | {load:.0%} | {rate:,.0f} | "
                f"{wall:.0f} s | {TASKS * TASK_SECONDS / (ranks * wall):.0%} |"
            )


def main() -> None:
    announce(BUILTIN)
    print(
        "| tasks | writer | create | resume when full | tasks a second | master's CPU a task | its memory |"
    )
    print("|---" * 7 + "|")
    per_task = {}
    for tasks, single in ((10_000, True), (10_000, False), (100_000, False)):
        with tempfile.TemporaryDirectory() as folder:
            first, second, idle = (
                launch(Path(folder, "o.h5"), tasks, share, int(single)) for share in (0.5, 1, 1)
            )
            if tasks == TASKS:
                status = [status_seconds(Path(folder, "o.h5"), *flags) for flags in ([], ["--quick"])]
        assert (first["tasks"] + second["tasks"], idle["tasks"]) == (tasks, 0)
        per_task[single] = (first["master"] + second["master"]) / tasks
        print(
            f"| {tasks:,} | {'rank 0' if single else 'mpio'} | {first['prepare']:.2f} s | "
            f"{idle['prepare']:.2f} s | {tasks / (first['wall'] + second['wall']):,.0f} | "
            f"{1e6 * per_task[single]:.0f} µs | {max(run['peak'] for run in (first, second, idle)):.0f} MB |",
            flush=True,
        )
    print(f"status of {TASKS:,} rows: {status[0]:.2f} s; with --quick {status[1]:.2f} s")
    message = message_seconds()
    print(f"a report and its answer: {1e6 * message:.0f} µs of the master's CPU")
    model(message, per_task)


if __name__ == "__main__":
    match sys.argv[1:]:
        case []:
            main()
        case ["messages"]:
            messages()
        case [output, tasks, share, single]:
            job(Path(output), int(tasks), float(share), single == "1")
        case _:
            sys.exit(__doc__)
