"""Measure the peak memory and the time of `hybrid-mpi maps` on a simulated catalogue, in each format.

Usage: tools/env python -m tools.benchmarks.catalogue_memory [--rows N] [--nside N] [--formats fits csv …]
With --randoms N: `maps` and `clean` on that many random points, in place of the formats.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

FORMATS = ("fits", "csv", "txt", "parquet", "h5")
BUDGET_MB = 1000
OPTIONS = "--full-sky --shell 0.1 0.03 --shell 0.2 0.03 --weight weight --cut odds>0.6 --template odds"
RANDOMS_OPTIONS = (
    "galaxies.fits --cut MASKBITS&2==0 --weight WEIGHT --template EBV --regions DEC>32 "
    "--randoms randoms.fits --randoms-cut MASKBITS&2==0 --randoms-weight WEIGHT"
)
# The cleaning itself is kept small, so that the time is that of weighting the rows.
CONFIG = """
mocks = 20
hybrid.null_mocks = 20
sky = { nside = 32, counts = "maps.fits" }
templates.EBV = "maps.fits"
clean.method = "additive"
clean.randoms = { path = "randoms.fits", cut = "MASKBITS & 2 == 0", weight = "WEIGHT" }
"""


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


def simulate_points(path: Path, rows: int, seed: int) -> None:
    """Uniform over a third of the sky, 26 bytes a row, and written in pieces."""
    import numpy as np
    from astropy.io import fits

    dtype = np.dtype([("RA", ">f8"), ("DEC", ">f8"), ("EBV", ">f4"), ("WEIGHT", ">f4"), ("MASKBITS", ">i2")])
    header, rng = fits.BinTableHDU(np.zeros(0, dtype)).header, np.random.default_rng(seed)
    header["NAXIS2"] = rows
    with path.open("wb") as stream:
        stream.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for start in range(0, rows, 10**6):
            block = np.empty(size := min(10**6, rows - start), dtype)
            block["RA"], block["DEC"] = rng.uniform(0, 240, size), np.degrees(np.arcsin(rng.random(size)))
            block["EBV"] = 0.1 + 0.05 * np.sin(block["RA"] / 9) * np.cos(block["DEC"] / 7)
            block["WEIGHT"], block["MASKBITS"] = rng.uniform(0.5, 1.5, size), 2 * (rng.random(size) < 0.05)
            stream.write(block.data)
        stream.write(bytes(-stream.tell() % 2880))


def apart(write: Callable[..., None], *args: object) -> None:
    """In a process of its own: a child's peak memory starts from its parent's."""
    writer = multiprocessing.get_context("spawn").Process(target=write, args=args)
    writer.start()
    writer.join()


def measure(label: str, file: Path, rows: int, *arguments: object) -> float:
    """Run a command beside `file`, and print a line. Gives its peak resident memory in MB."""
    command = [sys.executable, "-m", "hybrid_mpi", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=file.parent)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{arguments[0]} failed on {file.name}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    seconds = usage.ru_utime + usage.ru_stime
    print(
        f"{label:8} file {file.stat().st_size / 1e6:5.0f} MB   peak {peak:5.0f} MB   CPU {seconds:5.1f} s   "
        f"{rows / seconds / 1e6:.1f} million rows/s",
        flush=True,
    )
    return peak


def in_format(folder: Path, suffix: str, rows: int, nside: int) -> float:
    apart(simulate, file := folder / f"simulated.{suffix}", rows)
    return measure(suffix, file, rows, "maps", file, *OPTIONS.split(), "--nside", nside, "-o", "maps.fits")


def with_randoms(folder: Path, rows: int, nside: int) -> float:
    apart(simulate_points, folder / "galaxies.fits", 10**6, 1)
    apart(simulate_points, file := folder / "randoms.fits", rows, 2)
    (folder / "clean.toml").write_text(CONFIG)
    mapped = measure(
        "maps", file, rows, "maps", *RANDOMS_OPTIONS.split(), "--nside", nside, "-o", "maps.fits"
    )
    return max(mapped, measure("clean", file, rows, "clean", "clean.toml", "-o", "cleaned"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    parser.add_argument("--randoms", type=int, metavar="N")
    args = parser.parse_args()
    if args.randoms:
        print(
            f"{args.randoms:,} simulated randoms, Nside {args.nside}, a weight, a cut, a template and regions"
        )
        with tempfile.TemporaryDirectory() as folder:
            return int(with_randoms(Path(folder), args.randoms, args.nside) > BUDGET_MB)
    print(f"{args.rows:,} simulated rows, Nside {args.nside}, two shells, a weight, a cut and a template")
    peaks = []
    for suffix in args.formats:
        with tempfile.TemporaryDirectory() as folder:
            peaks.append(in_format(Path(folder), suffix, args.rows, args.nside))
    return int(max(peaks) > BUDGET_MB)


if __name__ == "__main__":
    sys.exit(main())
