"""The master with many real ranks whose tasks sleep, and a model of larger jobs from measured costs.

Wall time counts here, so run it on an idle machine.
"""

import argparse
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import h5py
import psutil

from hybrid_mpi.parallel.schedule import batch_seconds
from tools.benchmarks.store import launch
from tools.support.commands import hybrid_mpi, write_config
from tools.support.reference_setup import SCENARIOS, announce, reference_survey

SLEEP, ROUNDS = 0.5, 40  # each worker's tasks
RANK_BYTES = 130e6  # with its task's process
ROWS = 100_000
JOBS = ((100_000, 0.2), (100_000, 1.0), (100_000, None))  # tasks and their seconds; None is the measured


@dataclass(frozen=True)
class Costs:
    """In seconds."""

    launch: float  # a whole job but for its calibration, its rows and its tasks
    calibration: float  # of all the start-up mocks
    null_mocks: int
    creation: float  # of a row in the file
    task: float  # the reference task
    handling: float  # what a worker adds to a task: its process's messages, and writing the row
    message: float  # the master's, for a report and its answer
    noting: dict[bool, float]  # the master's for each task, without and with writing it

    def row(self, tasks: int, task: float, ranks: int, single_writer: bool) -> str:
        workers, each = ranks - 1, task + self.handling
        batch = max(1, min(int(batch_seconds(workers) / each), tasks // (4 * workers)))
        load = workers / each * (self.noting[single_writer] + self.message / batch)
        start_up = self.launch + self.calibration / min(ranks, self.null_mocks) + tasks * self.creation
        # The master hands out the first tasks one by one, and the last leave workers idle.
        wall = start_up + workers * self.message + tasks * each * max(load, 1) / workers + each
        return (
            f"| {tasks:,} × {task:.2g} s | {ranks:,} | {'rank 0' if single_writer else 'mpio'} | "
            f"{load:.0%} | {start_up:.1f} s | {wall:.0f} s | {tasks * task / (ranks * wall):.0%} |"
        )


def many_ranks(folder: Path, counts: list[int]) -> float:
    """Gives the master's CPU seconds a task with the most ranks, where each task is a message."""
    print("| ranks | tasks | workers' time in tasks | master's load | its CPU a task |\n" + "|---" * 5 + "|")
    for ranks in counts:
        found = launch(folder / f"{ranks}.h5", (ranks - 1) * ROUNDS, sleep=SLEEP, ranks=ranks)
        print(
            f"| {ranks} | {found.tasks:,} | {found.tasks * SLEEP / (ranks - 1) / found.wall:.1%} | "
            f"{found.master / found.wall:.1%} | {1e6 * found.master / found.tasks:.0f} µs |",
            flush=True,
        )
    return found.master / found.tasks


def measure(folder: Path, message: float) -> Costs:
    table = reference_survey() | {"scenarios": {"seven-both": SCENARIOS["seven-both"]}}
    config = write_config(folder / "run.toml", table)

    def wall(name: str, mocks: int, ranks: int | None) -> float:
        started = time.perf_counter()
        hybrid_mpi("run", config, "-o", folder / name, "--mocks", mocks, ranks=ranks, expect=0)
        return time.perf_counter() - started

    wall("tasks.h5", 30, None)  # which also compiles the kernels
    with h5py.File(folder / "tasks.h5") as file:
        task = statistics.median(map(float, file["seconds"][0]))
        null_mocks = len(next(iter(file["calibration/regression"].values())))
    calibration = statistics.median(wall(f"{n}.h5", 1, None) - wall(f"{n}.h5", 2, None) for n in range(3))
    resumed = statistics.median(wall(f"{n}.h5", 3, 2) for n in range(3))
    shared, single = (
        launch(folder / "mpio.h5", ROWS),
        launch(folder / "single.h5", ROWS // 10, single_writer=True),
    )
    noting = {False: shared.master / shared.tasks, True: single.master / single.tasks}
    handling = 2 * shared.wall / shared.tasks
    return Costs(
        resumed - task, calibration, null_mocks, shared.prepare / ROWS, task, handling, message, noting
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    most = int(0.8 * psutil.virtual_memory().available / RANK_BYTES)
    parser.add_argument("--ranks", type=int, default=most, help="default: as many as memory holds")
    args = parser.parse_args()
    announce()
    with tempfile.TemporaryDirectory() as many, tempfile.TemporaryDirectory() as few:
        costs = measure(
            Path(few), many_ranks(Path(many), sorted({max(args.ranks // x, 2) for x in (16, 4, 1)}))
        )
    print(f"\n{costs}\n\nMODEL")
    print("| job | ranks | writer | master's load | start-up | wall | efficiency |\n" + "|---" * 7 + "|")
    for tasks, task in JOBS:
        for ranks, single in ((128, False), (1024, False), (1024, True), (8192, False)):
            print(costs.row(tasks, task or costs.task, ranks, single))


if __name__ == "__main__":
    main()
