"""Whether a correction has made its map worse. It needs no truth, so it judges real maps and mocks alike."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.spectra import FIRST_ELL

FIRST_EDGE = 12
MARGIN = 0.25
SIGMAS = 4.0


def gained_power(before: Floats, after: Floats, shot_noise: float, f_sky: float) -> bool:
    """Taking contamination out lowers the power, unless it happens to cancel a part of the true structure.

    `before` and `after` are pseudo-spectra less shot noise, each over its map's own mean. They are compared
    in octaves, with room for that chance.
    """
    edges = np.array([FIRST_ELL, *(FIRST_EDGE * 2 ** np.arange(int(np.log2(len(before) / FIRST_EDGE))))])
    modes = 2 * np.arange(len(before)) + 1.0
    old, new, count = (np.add.reduceat(modes * values, edges) for values in (before, after, 1.0))
    room = MARGIN + SIGMAS * np.sqrt(2 / (f_sky * count))
    return bool((new - old > room * (old + shot_noise * count)).any())
