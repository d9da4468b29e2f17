"""Clean three observed WISE × SuperCOSMOS shells with Planck's lensing map, and fit them in several ways."""

import argparse
from pathlib import Path
from typing import Any

import hybrid_mpi
from hybrid_mpi.analysis.inference.posterior import as_text
from tools.support.reference_setup import DATA

REDSHIFTS = {"09": [0.11, 0.038], "21": [0.23, 0.042], "33": [0.35, 0.046]}
TEMPLATES = ("dust", "stars", "unwisescan", "south")
FITS: dict[str, dict[str, Any]] = {
    "all": {},
    "22-71": {"ell": (22, 71)},
    **{f"z{name}": {"ell": (22, 71), "shells": [f"z{name}"]} for name in REDSHIFTS},
}


def config(mocks: int) -> dict[str, Any]:
    def column(file: str, name: str) -> dict[str, str]:
        return {"path": str(DATA / "real" / f"{file}.fits"), "column": name}

    shells = {
        f"z{name}": {key: column(f"wisc-{name}", key) for key in ("counts", "mask")}
        | {"redshift": redshift, "templates": {key: column(f"wisc-{name}", key) for key in TEMPLATES}}
        for name, redshift in REDSHIFTS.items()
    }
    lensing = {"map": column("lensing", "kappa"), "mask": column("lensing", "mask")}
    lensing |= {"quantity": "cmb_convergence", "pixel_window": False}
    return {"mocks": mocks, "sky": {"nside": 64}, "shells": shells, "clean": {"tracers": {"planck": lensing}}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the cleaning, which is kept and used again")
    parser.add_argument("--mocks", type=int, default=40)
    args = parser.parse_args()
    if not (args.folder / "summary.json").exists():
        hybrid_mpi.clean(config(args.mocks) | {"hybrid": {"null_mocks": args.mocks}}, args.folder)
    for name, choices in FITS.items():
        found = hybrid_mpi.fit(args.folder, output=args.folder / "fits" / name, quiet=True, **choices)
        print(f"== {name}", as_text(found, "table"), *found["warnings"], sep="\n", flush=True)


if __name__ == "__main__":
    main()
