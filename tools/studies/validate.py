"""Runs the eight reference scenarios on the simulated reference survey, and sets the errors beside those
of an independent prototype of the method. With --sdss, it runs an ensemble matched to SDSS instead."""

import argparse
import sys
from pathlib import Path

import h5py
import numpy as np

from hybrid_mpi import Flag
from tools.support.commands import hybrid_mpi, write_config
from tools.support.reference_setup import (
    BANDS,
    HAS_REFERENCE,
    SCENARIOS,
    announce,
    reference_survey,
    sdss_survey,
    uniform,
)

METHODS = ["none", "additive", "multiplicative", "hybrid"]
# Median |ΔC_ℓ/C_ℓ| in per cent over 200 mocks, averaged over each band.
PROTOTYPE = {
    "one-add": {"none": (38.7, 22.8, 4.32), "additive": (1.26, 0.329, 0.0896), "hybrid": (1.72, 0.53, 0.215)},
    "one-mul": {"none": (38.7, 27, 8.68), "additive": (4.31, 4.22, 4.41), "hybrid": (3, 1.47, 1.38)},
    "one-both": {"none": (144, 110, 24.5), "additive": (5.44, 6.17, 4.97), "hybrid": (3.09, 1.65, 1.45)},
    "seven-add": {"none": (75.7, 15.6, 2.95), "additive": (4.91, 1.01, 0.284), "hybrid": (7.05, 1.27, 0.474)},
    "seven-mul": {"none": (82.3, 23, 9.89), "additive": (9.13, 7.21, 6.84), "hybrid": (8.16, 1.41, 0.77)},
    "seven-both": {"none": (343, 78, 21), "additive": (19.6, 11.4, 7.91), "hybrid": (9.21, 1.87, 0.839)},
    "seven-weak": {"none": (52.4, 11.4, 3.07), "additive": (6.07, 1.71, 1.22), "hybrid": (7.12, 1.17, 0.481)},
    "mixed": {"none": (49.6, 20, 6.83), "additive": (14.6, 4.04, 3.82), "hybrid": (15.9, 1.67, 1.4)},
}
ALLOWED_FACTORS = (2, 1.5, 1.5)
SDSS_SCENARIOS = {
    "uncontaminated": {},
    "additive": uniform(("stars", "dust"), -0.05, 0),
    "multiplicative": uniform(("stars", "dust"), 0, -0.05),
    "both": uniform(("stars", "dust"), -0.05, -0.05),
}


def compare(path: Path) -> bool:
    with h5py.File(path) as file:
        ell, errors, flags = file["ell"][:], np.abs(file["rel_error"][:]), file["flags"][:]
    medians = 100 * np.median(errors, axis=1)
    bands = np.stack(
        [medians[..., (ell >= low) & (ell <= high)].mean(axis=-1) for low, high in BANDS], axis=-1
    )
    diverged = (flags & Flag.DIVERGED > 0).mean(axis=1)
    print(f"| scenario | {' | '.join(METHODS)} |\n|{'---|' * (len(METHODS) + 1)}")
    ratios = []
    for scenario, row, shares in zip(SCENARIOS, bands, diverged, strict=True):
        cells = []
        for method, values, share in zip(METHODS, row, shares, strict=True):
            cells.append(
                " / ".join(f"{v:.3g}" for v in values) if share < 0.5 else f"diverges in {share:.0%}"
            )
            if method in PROTOTYPE[scenario]:
                ratios.append(values / PROTOTYPE[scenario][method])
        print(f"| {scenario} | {' | '.join(cells)} |")
    print()
    if not HAS_REFERENCE:
        print("The prototype ran on the reference survey alone, so these errors are not compared with it.")
        return True
    for (low, high), column in zip(BANDS, np.transpose(ratios), strict=True):
        print(f"ℓ {low}–{high}: {column.min():.2f} to {column.max():.2f} times the prototype's error")
    return bool((np.abs(np.log(ratios)) < np.log(ALLOWED_FACTORS)).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the result file; it resumes")
    parser.add_argument("--mocks", type=int, default=200)
    parser.add_argument("--ranks", type=int, default=3)
    parser.add_argument("--sdss", action="store_true")
    args = parser.parse_args()
    survey, scenarios = (sdss_survey(), SDSS_SCENARIOS) if args.sdss else (reference_survey(), SCENARIOS)
    announce("mocks matched to the observed SDSS map" if args.sdss else None)
    table = {"mocks": args.mocks, "methods": METHODS + ["adaptive"] * args.sdss, "scenarios": scenarios}
    config = write_config(args.output.with_suffix(".toml"), table | survey)
    hybrid_mpi("run", config, "-o", args.output, ranks=args.ranks, expect=0, timeout=7200, stderr=None)
    if args.sdss:
        hybrid_mpi("summary", args.output, expect=0, stdout=None)
    elif not compare(args.output):
        sys.exit(f"Some errors differ from the prototype's by more than the factors {ALLOWED_FACTORS}.")


if __name__ == "__main__":
    main()
