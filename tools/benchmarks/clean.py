"""CPU time and peak memory of `hybrid-mpi clean` from end to end, on SDSS or on a simulated full sky."""

import argparse
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_spectrum
from tools.support.commands import hybrid_mpi, write_config
from tools.support.reference_setup import announce, sdss_survey

MEAN_COUNT = 20


def simulated_full_sky(folder: Path, nside: int) -> dict[str, Any]:
    """Counts with three smooth templates, of which one multiplies them and one adds to them."""
    rng, transforms = np.random.default_rng(1), Transforms(Footprint.full_sky(nside))
    spectrum = builtin_spectrum(3 * nside - 1)
    smooth = transforms.amplitudes((10.0 + np.arange(3 * nside)) ** -3)
    maps = {name: transforms.gaussian_field(smooth, rng) for name in ("dust", "stars", "seeing")}
    maps = {name: np.exp(0.2 * values / values.std()) for name, values in maps.items()}
    sky = LognormalField(transforms, spectrum).draw(rng)
    counts = rng.poisson(MEAN_COUNT * (sky + 0.1 * maps["stars"]) * maps["dust"] ** -0.2)
    files = {name: str(folder / f"{name}.fits") for name in (*maps, "counts", "mask")}
    for name, values in (maps | {"counts": counts, "mask": np.ones(len(sky))}).items():
        hp.write_map(files[name], values, coord="C", dtype=np.float32, overwrite=True)
    sky_table = {"nside": nside, "counts": files.pop("counts"), "mask": files.pop("mask")}
    return {"sky": sky_table, "templates": files}


def synthesis_seconds(nside: int) -> float:
    """Of one full-sky map by healpy, which is the yardstick."""
    alm, times = np.ones(hp.Alm.getsize(3 * nside - 1), complex), []
    for _ in range(3):
        started = time.process_time()
        hp.alm2map(alm, nside)
        times.append(time.process_time() - started)
    return float(np.median(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sky", choices=("sdss", "full-sky"))
    parser.add_argument("--nside", type=int, default=1024, help="of the full sky")
    parser.add_argument("--mocks", type=int, default=100, help="of the forecast")
    parser.add_argument("--null-mocks", type=int, default=200)
    parser.add_argument("--method", default="flexible")
    args = parser.parse_args()
    limit_threads(1)
    announce(
        "observed SDSS galaxies" if args.sky == "sdss" else f"a simulated full sky at Nside {args.nside}"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = sdss_survey() if args.sky == "sdss" else simulated_full_sky(folder, args.nside)
        table |= {"mocks": args.mocks, "hybrid": {"null_mocks": args.null_mocks}}
        config = write_config(folder / "clean.toml", table)
        hybrid_mpi("clean", config, "-o", folder / "out", "--method", args.method, expect=0, timeout=86400)
    usage, unit = resource.getrusage(resource.RUSAGE_CHILDREN), synthesis_seconds(table["sky"]["nside"])
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{args.method}, {args.null_mocks} null mocks and {args.mocks} forecast mocks:")
    print(f"{seconds:.1f} s of CPU, or {seconds / unit:,.0f} syntheses of {unit:.3g} s")
    print(f"peak memory {usage.ru_maxrss / 1e3:,.0f} MB")


if __name__ == "__main__":
    main()
