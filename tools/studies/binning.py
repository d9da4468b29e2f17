"""What binning a large map costs: the error of `flexible`, over that of its fit to every pixel.

tools/env python -m tools.studies.binning built-in|benchmarks [--mocks N]

`built-in` is that survey at Nside 512. `benchmarks` are the simulated cases and the observed maps of the
ablation, which are far too small to be binned in earnest, and so lose more of their scales.
"""

import argparse
from unittest.mock import patch

import numpy as np

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.sky import binning
from tools.studies.ablation import Benchmarks, PairedMocks, ratio
from tools.studies.realistic_cases import SKIES, all_cases

FEW_PIXELS = 12_000  # each of the benchmarks has up to four times as many
SEEDS = 3  # of each observed map


def built_in(mocks: int) -> None:
    for sky in SKIES:
        case = all_cases(512)[f"builtin-{sky}"]
        with patch.object(binning, "MOST_PIXELS", binning.MOST_PIXELS // 2):  # the survey is just too small
            binned = PairedMocks(case, mocks).errors()
        with patch.object(binning, "MOST_PIXELS", np.inf), patch.object(tuning, "FEW_CELLS", np.inf):
            whole = PairedMocks(case, mocks).errors()
        ranges = map(ratio, np.hsplit(binned, 3), np.hsplit(whole, 3))
        print(f"{case.group}: {ratio(binned, whole)}; by range of ℓ, {' / '.join(ranges)}", flush=True)


def benchmarks(mocks: int) -> None:
    whole = (usual := Benchmarks(mocks, SEEDS)).measured()
    with patch.object(binning, "MOST_PIXELS", FEW_PIXELS):
        binned = Benchmarks(mocks, SEEDS).measured()
    for group, *errors in zip([*usual.groups, "observed"], binned, whole, strict=True):
        print(f"{group}: {ratio(*errors)}")


def main() -> None:
    studies = {"built-in": built_in, "benchmarks": benchmarks}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--mocks", type=int, default=8)
    args = parser.parse_args()
    limit_threads(1)
    studies[args.study](args.mocks)


if __name__ == "__main__":
    main()
