"""Measure the peak memory and the time of `hybrid-mpi maps` on a simulated catalogue, in each format.

Usage: tools/env python -m tools.benchmarks.catalogue_memory [--rows N] [--nside N] [--formats fits csv …]
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

FORMATS = ("fits", "csv", "txt", "parquet", "h5")
BUDGET_MB = 1000
OPTIONS = "--full-sky --shell 0.1 0.03 --shell 0.2 0.03 --weight weight --cut odds>0.6 --template odds"


def simulate(path: Path, rows: int) -> None:
    import h5py
    import numpy as np
    import pyarrow as pa
    from astropy.table import Table
    from pyarrow import csv, parquet

    rng = np.random.default_rng(1)
    columns = {
        "ra": rng.uniform(0, 360, rows).round(6),
        "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, rows))).round(6),
        "z": rng.gamma(4, 0.04, rows).round(5),
        "weight": rng.uniform(0.5, 1.5, rows).round(4),
        "odds": rng.uniform(0.5, 1, rows).round(3),
    }
    if path.suffix == ".fits":
        Table(columns, copy=False).write(path)
    elif path.suffix == ".parquet":
        parquet.write_table(pa.table(columns), path, row_group_size=rows)  # one row group: the hardest case
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(columns)
    else:
        csv.write_csv(
            pa.table(columns), path, csv.WriteOptions(delimiter="," if path.suffix == ".csv" else " ")
        )


def measure(catalogue: Path, nside: int) -> tuple[float, float]:
    """Peak resident memory in MB, and CPU seconds."""
    command = [sys.executable, "-m", "hybrid_mpi", "maps", str(catalogue), *OPTIONS.split()]
    command += ["--nside", str(nside), "-o", str(catalogue.with_name("maps.fits"))]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"maps failed on {catalogue.name}")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6, usage.ru_utime + usage.ru_stime


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    args = parser.parse_args()
    print(f"{args.rows:,} simulated rows, Nside {args.nside}, two shells, a weight, a cut and a template")
    peaks = []
    for suffix in args.formats:
        with tempfile.TemporaryDirectory() as folder:
            catalogue = Path(folder, f"simulated.{suffix}")
            # In a process of its own: a child's peak memory starts from its parent's.
            writer = multiprocessing.get_context("spawn").Process(
                target=simulate, args=(catalogue, args.rows)
            )
            writer.start()
            writer.join()
            peak, seconds = measure(catalogue, args.nside)
            print(
                f"{suffix:8} file {catalogue.stat().st_size / 1e6:5.0f} MB   peak {peak:5.0f} MB   "
                f"CPU {seconds:5.1f} s"
            )
            peaks.append(peak)
    return int(max(peaks) > BUDGET_MB)


if __name__ == "__main__":
    sys.exit(main())
