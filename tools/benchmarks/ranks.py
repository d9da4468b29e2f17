"""Real jobs: what a second worker gains, what the master costs, a rank's memory, and the quick commands.

Wall time counts here, so run it on an idle machine.
"""

import argparse
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from tools.support.commands import family, finish, hybrid_mpi, ranks_of, start, write_config
from tools.support.reference_setup import BUILTIN, SCENARIOS, announce, reference_survey

SCENARIO = {"scenarios": {"seven-both": SCENARIOS["seven-both"]}}
WARM_UP_TASKS, TIMED_TASKS = 8, 80


def steady_state(config: Path, workers: int) -> tuple[float, float, float]:
    """Tasks a second, the master's share of a core, and the largest rank's resident megabytes."""
    job = start("run", config, "-o", config.with_name(f"{workers}.h5"), "-v", ranks=workers + 1)
    assert job.stderr is not None
    written = (line for line in job.stderr if line.startswith("written:"))
    marks = []
    for count in (WARM_UP_TASKS, TIMED_TASKS):
        for _ in range(count):
            next(written)
        now = time.monotonic()
        ranks = ranks_of(job)
        marks.append((now, sum(ranks[0].cpu_times()[:2])))
    resident = max(member.memory_info().rss for rank in ranks.values() for member in family(rank))
    assert finish(job).returncode == 0
    wall, master = np.diff(marks, axis=0)[0]
    return TIMED_TASKS / wall, master / wall, resident / 1e6


def speed(folder: Path) -> None:
    announce()
    table = reference_survey() | SCENARIO | {"mocks": TIMED_TASKS + 2 * WARM_UP_TASKS}
    config = write_config(folder / "reference.toml", table)
    rates = {}
    for workers in (1, 2):
        rates[workers], master, resident = steady_state(config, workers)
        print(f"{workers} worker(s): {rates[workers]:.2f} tasks/s; master {master:.1%}; {resident:.0f} MB")
    print(f"two workers give {rates[2] / rates[1]:.2f}× one")
    for args in (["--help"], ["status", folder / "2.h5"]):
        started = time.monotonic()
        hybrid_mpi(*args, expect=0)
        print(f"{args[0]}: {time.monotonic() - started:.2f} s")


def memory(folder: Path) -> None:
    announce(BUILTIN)
    table = SCENARIO | {"mocks": 4, "sky": {"nside": 512}, "hybrid": {"null_mocks": 20}}
    job = start("run", write_config(folder / "large.toml", table), "-o", folder / "large.h5", ranks=3)
    private: dict[int, float] = {}
    while job.poll() is None:
        for rank, process in ranks_of(job).items():
            with suppress(psutil.Error):
                own = sum(member.memory_full_info().uss for member in family(process))
                private[rank] = max(private.get(rank, 0), own / 1e6)
        time.sleep(0.1)
    assert finish(job).returncode == 0
    print(
        "Nside 512, peak private memory:", ", ".join(f"rank {r} {private[r]:.0f} MB" for r in sorted(private))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("speed", "memory"))
    with tempfile.TemporaryDirectory() as name:
        {"speed": speed, "memory": memory}[parser.parse_args().part](Path(name))
