"""Signs that a map which reads well is not what the config takes it for."""

import numpy as np

from hybrid_mpi.files.maps.grid import shift
from hybrid_mpi.files.maps.regrid import Regridded

_EXPECTED_IN_PATCH = 40  # clustering makes voids, but hardly any this deep
NOTABLE_SHARE = 0.005


def empty_patch_share(nside: int, pixels: np.ndarray, values: np.ndarray, coverage: np.ndarray) -> float:
    """The share of the NESTED `pixels` that lie in patches of zeros too wide to be chance."""
    if not values.any():
        return 1.0
    whole_numbers = np.all(values == np.round(values))
    galaxies = np.abs(values) if whole_numbers else (values != 0).astype(float)
    expected = coverage * galaxies.sum() / coverage.sum()
    share = 0.0
    for bits in range(0, shift(nside, 1) + 1, 2):
        starts = np.flatnonzero(np.diff(pixels >> bits, prepend=-1))
        deep = np.add.reduceat(expected, starts) >= _EXPECTED_IN_PATCH
        empty = deep & (np.add.reduceat(galaxies, starts) == 0)
        share = max(share, float(np.diff(starts, append=len(pixels))[empty].sum() / len(pixels)))
    return share


def partial_pixel_density(counts: np.ndarray, coverage: np.ndarray) -> float | None:
    """The density in partly covered pixels over that in the rest, if it is clearly not 1."""
    partial = coverage < 0.8 * min(coverage.max(), 1)
    if min(partial.sum(), (~partial).sum()) < 20 or not counts[~partial].any():
        return None
    mean = counts[~partial].sum() / coverage[~partial].sum()
    expected = mean * coverage[partial]
    ratio = counts[partial].sum() / expected.sum()
    error = np.std(counts[partial] - ratio * expected) * np.sqrt(partial.sum()) / expected.sum()
    return float(ratio) if abs(ratio - 1) > max(0.15, 5 * error) else None


def has_suspect_zeros(result: Regridded, values: np.ndarray) -> bool:
    """Exact zeros in a template whose other values are many and far from zero."""
    others = values[values != 0]
    if result.zeros == 0 or len(np.unique(others[:: max(1, len(others) // 5000)])) < 10:
        return False
    low, middle = np.quantile(others, [0.05, 0.5])
    common = result.zeros > max(NOTABLE_SHARE * result.observed, 3 * result.ones)
    return bool(common or (low > 0.5 * middle > 0))
