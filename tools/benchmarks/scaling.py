"""The master with many real ranks and over slow links, and a model of larger jobs from measured costs.

The model rests on CPU time and on the quickest round trip. The two tables before it are in wall time, and
need an idle machine. The links need root, and Debian's iproute2, vde-switch and vde-wirefilter.
"""

import argparse
import json
import statistics
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import psutil

from hybrid_mpi.parallel.schedule import batch_seconds
from tools.benchmarks.store import launch
from tools.support.commands import finish, start_python, write_config
from tools.support.reference_setup import SCENARIOS, announce, reference_survey
from tools.trials.hosts import obstacle, running_hosts

SLEEP, ROUNDS = 0.5, 40  # each worker's tasks
RANK_BYTES = 130e6  # with its task's process
TIMED_TASKS = 20
ROWS = 5_000
RANKS_A_HOST = 128
DELAYS = (0, 1, 10)  # milliseconds, each way
JOBS = ((100_000, 0.2), (100_000, 1.0), (100_000, None))  # tasks and their seconds; None is the measured


@dataclass(frozen=True)
class Costs:
    """In seconds."""

    launch: float  # a whole job but for its calibration, its rows and its tasks
    collectives: int  # the number of collective calls in that
    calibration: float  # of all the start-up mocks
    null_mocks: int
    creation: float  # of a row in the file
    task: float  # the reference task
    handling: float  # what a worker adds to a task: its process's messages, and writing the row
    message: float  # the master's, for a report and its answer
    noting: dict[bool, float]  # the master's for each task, without and with writing it

    def row(self, tasks: int, task: float, ranks: int, single_writer: bool, round_trip: float) -> str:
        workers, hosts, each = ranks - 1, ranks / RANKS_A_HOST, task + self.handling
        batch = max(1, min(int(batch_seconds(workers) / each), tasks // (4 * workers)))
        each += round_trip / batch
        load = workers / each * (self.noting[single_writer] + self.message / batch)
        start_up = self.launch + self.calibration / min(workers, self.null_mocks)
        start_up += self.collectives * np.log2(hosts) * round_trip / 2
        # All ranks fill the file, but those of one host are taken to be no quicker than one of them.
        start_up += tasks * self.creation / (1 if single_writer else hosts)
        # The master hands out the first tasks one by one, and the last leave workers idle.
        wall = start_up + workers * self.message + tasks * each * max(load, 1) / workers + each
        return (
            f"| {tasks:,} × {task:.2g} s | {ranks:,} | {'rank 0' if single_writer else 'mpio'} | "
            f"{1e3 * round_trip:.2g} ms | {load:.0%} | {start_up:.1f} s | {wall:.0f} s | "
            f"{tasks * task / (ranks * wall):.0%} |"
        )


def slow_links(folder: Path) -> list[float]:
    """Gives the round trip at each of DELAYS. Two workers have a host each; files are not delayed."""
    print("\n| delay | round trip | rows/s through mpio | rows/s through rank 0 | tasks/s of 0.2 s |")
    print("|---" * 5 + "|")
    trips = []
    for delay in DELAYS:
        with running_hosts(3) as hosts:
            if delay:
                hosts.delay(1, delay)
            job = partial(launch, on=hosts.launcher(1))
            found = [
                job(folder / f"{delay}-mpio.h5", 1000),
                job(folder / f"{delay}-single.h5", 1000, single_writer=True),
                job(folder / f"{delay}-long.h5", 80, sleep=0.2),
            ]
        trips.append(min(each.round_trip for each in found))
        rates = " | ".join(f"{each.tasks / each.wall:.3g}" for each in found)
        print(f"| {delay} ms | {1e3 * trips[-1]:.2g} ms | {rates} |", flush=True)
    return trips


def many_ranks(folder: Path, counts: list[int]) -> float:
    """Gives the master's CPU seconds for a message, which is a task here, without its idle polling."""
    loads, rates = [], []
    print("| ranks | tasks | workers' time in tasks | master's load | its CPU a task |\n" + "|---" * 5 + "|")
    for ranks in counts:
        found = launch(folder / f"{ranks}.h5", (ranks - 1) * ROUNDS, sleep=SLEEP, ranks=ranks)
        print(
            f"| {ranks} | {found.tasks:,} | {found.tasks * SLEEP / (ranks - 1) / found.wall:.1%} | "
            f"{found.master / found.wall:.1%} | {1e6 * found.master / found.tasks:.0f} µs |",
            flush=True,
        )
        loads.append(found.master / found.wall)
        rates.append(found.tasks / found.wall)
    return (loads[-1] - loads[0]) / (rates[-1] - rates[0])


def measure(folder: Path, message: float) -> Costs:
    table = reference_survey() | {"scenarios": {"seven-both": SCENARIOS["seven-both"]}}
    config = write_config(folder / "run.toml", table)

    def path(name: str, mocks: int) -> dict[str, float]:
        words = "run", config, "-o", folder / name, "--mocks", mocks
        job = finish(start_python("-m", "tools.benchmarks.critical_path", *words, ranks=2), 900)
        assert job.returncode == 0, job.stderr
        return json.loads(job.stdout)

    path("warm.h5", 1)  # which compiles the kernels
    new, *resumed = (path("timed.h5", mocks) for mocks in (1, 2, 3, 4))
    one = statistics.median(each["seconds"] for each in resumed)
    task = (path("timed.h5", 5 + TIMED_TASKS)["seconds"] - one) / TIMED_TASKS
    with h5py.File(folder / "timed.h5") as file:
        null_mocks = len(next(iter(file["calibration/regression"].values())))
    shared = launch(folder / "mpio.h5", ROWS, ranks=2)
    single = launch(folder / "single.h5", ROWS // 10, single_writer=True)
    return Costs(
        launch=one - task,
        collectives=int(new["collectives"]),
        calibration=new["seconds"] - one,
        null_mocks=null_mocks,
        creation=shared.prepare / shared.tasks,
        task=task,
        handling=shared.worker / shared.tasks,
        message=message,
        noting={writes: (x.master - x.polling) / x.tasks for writes, x in ((False, shared), (True, single))},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    most = int(0.8 * psutil.virtual_memory().available / RANK_BYTES)
    parser.add_argument("--ranks", type=int, default=most, help="at least 8 (default: as memory holds)")
    args = parser.parse_args()
    announce()
    with tempfile.TemporaryDirectory() as many, tempfile.TemporaryDirectory() as few:
        costs = measure(
            Path(few), many_ranks(Path(many), sorted({max(args.ranks // x, 2) for x in (16, 4, 1)}))
        )
        trips = [0.0] if (reason := obstacle("vde_switch", "wirefilter")) else slow_links(Path(few))
    print(f"\n{reason or ''}\n{costs}\n\nMODEL")
    print("| job | ranks | writer | round trip | master's load | start-up | wall | efficiency |")
    print("|---" * 8 + "|")
    for tasks, task in JOBS:
        for ranks, single in ((128, False), (1024, False), (1024, True), (8192, False)):
            for trip in trips if (ranks, single) == (1024, False) else trips[:1]:
                print(costs.row(tasks, task or costs.task, ranks, single, trip))


if __name__ == "__main__":
    main()
