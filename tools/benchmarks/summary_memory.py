"""Measure the peak memory and the time of `hybrid-mpi summary` on a large file of made-up rows.

One scenario holding every row is the hardest case, since a median needs all of its mocks at once.

Usage: tools/env python -m tools.benchmarks.summary_memory [--rows N] [--scenarios N] [--nside N]
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.support.commands import start

BUDGET_MB = 1000


def simulate(path: Path, rows: int, scenarios: int, nside: int) -> None:
    import numpy as np

    from tools.support.invented_results import Rows, invent_results

    rng = np.random.default_rng(1)

    def fill(scenario: str, block: Rows) -> None:
        block["rel_error"][:] = 0.01 * rng.standard_normal(block["rel_error"].shape, np.float32)
        block["active"][:] = rng.random(block["active"].shape) < 0.1
        block["true_epsilon"][:] = block["true_beta"][:] = 0

    names = {f"scenario-{index}": {} for index in range(scenarios)}
    invent_results(path, {"mocks": rows // scenarios, "sky": {"nside": nside}, "scenarios": names}, fill)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--scenarios", type=int, default=1)
    parser.add_argument("--nside", type=int, default=128)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.h5")
        # In a process of its own: a child's peak memory starts from its parent's.
        writer = multiprocessing.get_context("spawn").Process(
            target=simulate, args=(path, args.rows, args.scenarios, args.nside)
        )
        writer.start()
        writer.join()
        process = start("summary", path, stdout=subprocess.DEVNULL, stderr=None)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if writer.exitcode or process.returncode:
            return 1
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
        print(
            f"{args.rows:,} rows in {args.scenarios} scenario(s), four methods, Nside {args.nside}: "
            f"file {path.stat().st_size / 1e6:.0f} MB, peak {peak:.0f} MB, "
            f"CPU {usage.ru_utime + usage.ru_stime:.1f} s"
        )
    return int(peak > BUDGET_MB)


if __name__ == "__main__":
    sys.exit(main())
