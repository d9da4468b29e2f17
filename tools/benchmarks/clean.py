"""CPU time and peak memory of `hybrid-mpi clean`, beside NaMaster and what `check` foresees."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import psutil

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_spectrum
from tools.support.commands import write_config
from tools.support.deep_survey import FORMS, write_deep_survey
from tools.support.reference_setup import DATA, announce, sdss_survey

MEAN_COUNT = 20
WISC, WISC_TEMPLATES = DATA / "real/wisc-21-nside256.fits.gz", ("dust", "stars", "unwisescan", "south")
SKIES = {
    "wisc": "observed WISE × SuperCOSMOS galaxies at Nside 256",
    "sdss": "observed SDSS galaxies",
    "full-sky": "a simulated full sky",
    "deep": "a simulated survey of 5,000 deg² with 50 templates, for its weights alone",
}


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


def wisc_survey() -> dict[str, Any]:
    sky = {key: {"path": str(WISC), "column": key} for key in ("counts", "mask")}
    templates = dict.fromkeys(WISC_TEMPLATES, str(DATA / "real/wisc-21.fits"))
    return {"sky": {"nside": 256, **sky}, "templates": templates}


def namaster_seconds() -> float:
    """NaMaster's deprojection of that map at its defaults, with its bias and a covariance workspace."""
    import pymaster as nmt

    counts, mask = hp.read_map(WISC, field=["counts", "mask"], dtype=float)
    templates = hp.ud_grade(hp.read_map(DATA / "real/wisc-21.fits", field=WISC_TEMPLATES, dtype=float), 256)
    delta = np.divide(counts, mask, out=np.zeros(len(mask)), where=mask > 0) * mask.sum() / counts.sum() - 1
    started = time.process_time()
    field = nmt.NmtField(mask, [delta], templates=np.where(mask > 0, templates, 0)[:, None])
    workspace = nmt.NmtWorkspace.from_fields(field, field, nmt.NmtBin.from_nside_linear(256, 10))
    pseudo = nmt.compute_coupled_cell(field, field)
    workspace.decouple_cell(pseudo, nmt.deprojection_bias(field, field, pseudo / np.mean(mask**2)))
    nmt.NmtCovarianceWorkspace.from_fields(field, field)
    return time.process_time() - started


def measured(*arguments: object) -> tuple[float, float]:
    """The CPU seconds of a command, and the most megabytes that its processes held together."""
    before, peak = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), 0
    command = [sys.executable, "-m", "hybrid_mpi", *map(str, arguments), "--threads", "1"]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):  # a task's process may end meanwhile
            own = process.memory_info().rss
            peak = max(peak, own + sum(child.memory_full_info().uss for child in process.children(True)))
        time.sleep(0.1)
    if process.returncode:
        sys.exit(process.returncode)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, peak / 1e6


def time_deep_survey(folder: Path, nside: int, form: str) -> None:
    """Also holds the weights against the response that was injected, in the single pixels."""
    table, pixels, response = write_deep_survey(folder, nside, form)
    config = write_config(folder / "clean.toml", table)
    seconds, megabytes = measured("clean", config, "-o", folder / "weights", "--weights-only")
    weights = hp.read_map(folder / "weights/weights.fits", field=1)[pixels]
    left = (weights * response)[weights > 0]
    print(f"weights: {seconds:.0f} s of CPU; peak memory {megabytes:,.0f} MB")
    before, after = (values.std() / values.mean() for values in (response, left))
    print(f"the response has an rms of {before:.2%}, of which the weights leave {after:.2%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sky", choices=SKIES)
    parser.add_argument("--nside", type=int, help="of a simulated sky; by default 1024, or 4096 for deep")
    parser.add_argument("--form", choices=FORMS, default=FORMS[0], help="of the deep survey's files")
    parser.add_argument("--mocks", type=int, default=200, help="of the forecast")
    parser.add_argument("--null-mocks", type=int, default=200)
    parser.add_argument("--method", default="flexible")
    args = parser.parse_args()
    limit_threads(1)
    announce(SKIES[args.sky])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if args.sky == "deep":
            return time_deep_survey(folder, args.nside or 4096, args.form)
        surveys = {"wisc": wisc_survey, "sdss": sdss_survey}
        table = surveys[args.sky]() if args.sky in surveys else simulated_full_sky(folder, args.nside or 1024)
        table |= {"mocks": args.mocks, "hybrid": {"null_mocks": args.null_mocks}}
        config = write_config(folder / "clean.toml", table | {"clean": {"method": args.method}})
        yardsticks = {"a synthesis": synthesis_seconds(table["sky"]["nside"])}
        yardsticks |= {"NaMaster": namaster_seconds()} if args.sky == "wisc" else {}
        print("; ".join(f"{name}: {seconds:.3g} s" for name, seconds in yardsticks.items()), flush=True)
        subprocess.run([sys.executable, "-m", "hybrid_mpi", "check", config], check=True)
        for title, flags in (("weights", ["--weights-only"]), ("whole", [])):
            seconds, megabytes = measured("clean", config, "-o", folder / title, *flags)
            ratio = ", ".join(f"{seconds / unit:,.1f} times {name}" for name, unit in yardsticks.items())
            print(f"{title}: {seconds:.1f} s of CPU, {ratio}; peak memory {megabytes:,.0f} MB", flush=True)


if __name__ == "__main__":
    main()
