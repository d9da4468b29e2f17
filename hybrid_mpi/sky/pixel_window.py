"""The smoothing that counting galaxies in HEALPix pixels brings, worked out from the pixels' shapes."""

from functools import cache

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Floats

SAMPLED_PIXELS = 1009
SPLIT = 8  # sub-pixels along a pixel's side
SEPARATIONS = 512


def pixel_window(nside: int, lmax: int | None = None) -> Floats:
    """w_ℓ from ℓ = 0 to `lmax` (default 3·Nside − 1). A map of counts has the spectrum w_ℓ² C_ℓ.

    w_ℓ² is the mean of P_ℓ(cos θ) over pairs of points that lie in one pixel.
    """
    lmax = 3 * nside - 1 if lmax is None else lmax
    angles, shares = _separations(nside)
    cosines, squared = np.cos(angles), np.empty(lmax + 1)
    previous, legendre = np.zeros_like(angles), np.ones_like(angles)
    for ell in range(lmax + 1):
        squared[ell] = shares @ legendre
        previous, legendre = legendre, ((2 * ell + 1) * cosines * legendre - ell * previous) / (ell + 1)
    return np.sqrt(np.maximum(squared, 0))


@cache
def _separations(nside: int) -> tuple[Floats, Floats]:
    """The angles between two points of one pixel, and how common each is."""
    total = 12 * nside**2
    count = min(total, SAMPLED_PIXELS)
    rings = ((np.arange(count) + 0.5) * total / count).astype(np.int64)
    nested = ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(rings)
    points = ducc0.healpix.Healpix_Base(nside * SPLIT, "NEST").pix2vec(
        nested[:, None] * SPLIT**2 + np.arange(SPLIT**2)
    )
    first, second = np.triu_indices(SPLIT**2, 1)
    chords = np.sqrt(sum((axis[:, first] - axis[:, second]) ** 2 for axis in np.moveaxis(points, -1, 0)))
    # The centres of the sub-pixels spread a little less than the points of the whole pixel.
    angles = 2 * np.arcsin(chords.ravel() / 2) / np.sqrt(1 - SPLIT**-2)
    bins = (angles * (SEPARATIONS / angles.max())).astype(int)
    pairs = np.bincount(bins)
    means = np.bincount(bins, angles) / np.maximum(pairs, 1)
    return np.append(0, means), np.append(SPLIT**-2, 2 * pairs / (count * SPLIT**4))
