"""The large separate pieces of a footprint."""

import ducc0
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hybrid_mpi.common.arrays import Integers
from hybrid_mpi.sky.footprint import Footprint

BRIDGING_NSIDE = 32  # gaps of under about two degrees separate nothing
LARGE = 0.1


def large_pieces(footprint: Footprint) -> Integers:
    """Each pixel's piece, from the largest; −1 in those with under a tenth of the area."""
    nside = min(footprint.nside, BRIDGING_NSIDE)
    cells, cell = np.unique(footprint.nested_pixels() // (footprint.nside // nside) ** 2, return_inverse=True)
    around = ducc0.healpix.Healpix_Base(nside, "NEST").neighbors(cells)
    places = np.searchsorted(cells, around).clip(max=len(cells) - 1)
    touching = cells[places] == around
    links = coo_array(
        (np.ones(touching.sum()), (np.nonzero(touching)[0], places[touching])), (len(cells),) * 2
    )
    piece = connected_components(links, directed=False)[1][cell]
    areas = np.bincount(piece, footprint.weights)
    ranks = np.argsort(np.argsort(-areas, kind="stable"))
    return np.where(areas >= LARGE, ranks, -1)[piece]
