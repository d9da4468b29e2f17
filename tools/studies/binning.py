"""What binning a large map costs: the error of `flexible`, over that of its fit to every pixel.

tools/env python -m tools.studies.binning [--nside 512] [--mocks N]
"""

import argparse
from unittest.mock import patch

import numpy as np

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.sky import binning
from tools.studies.ablation import PairedMocks, ratio
from tools.studies.realistic_cases import SKIES, all_cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nside", type=int, default=512, help="of the built-in survey")
    parser.add_argument("--mocks", type=int, default=3)
    args = parser.parse_args()
    limit_threads(1)
    for sky in SKIES:
        case = all_cases(args.nside)[f"builtin-{sky}"]
        with patch.object(binning, "MOST_PIXELS", binning.MOST_PIXELS // 2):  # the survey is just too small
            binned = PairedMocks(case, args.mocks).errors()
        with patch.object(binning, "MOST_PIXELS", np.inf), patch.object(tuning, "FEW_CELLS", np.inf):
            whole = PairedMocks(case, args.mocks).errors()
        ranges = map(ratio, np.hsplit(binned, 3), np.hsplit(whole, 3))
        print(f"{case.group}: {ratio(binned, whole)}; by range of ℓ, {' / '.join(ranges)}", flush=True)


if __name__ == "__main__":
    main()
