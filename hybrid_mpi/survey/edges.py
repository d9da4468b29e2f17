"""Finds out whether a mask counts partly observed pixels as whole ones."""

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.sky.footprint import Footprint

DEPLETED_BELOW = 0.9
SIGNIFICANCE = 5.0
MIN_PIXELS = 30


def depleted_edge(counts: Floats, footprint: Footprint) -> tuple[Booleans, float] | None:
    """The pixels on the footprint's edge and their density over their inner neighbours', if clearly low.

    Such a rim is a sharp feature that the regression would read as a template's doing.
    """
    neighbours = ducc0.healpix.Healpix_Base(footprint.nside, "RING").neighbors(footprint.pixels)

    def touching(marked: Booleans) -> Booleans:
        return (marked[neighbours] & (neighbours >= 0)).any(axis=1)

    edge = touching(footprint.expand(np.ones(footprint.size)) == 0)
    inner = ~edge & touching(footprint.expand(edge.astype(float)) == 1)
    density = counts / footprint.coverage
    outside, inside = density[edge], density[inner]
    if min(len(outside), len(inside)) < MIN_PIXELS:
        return None
    error = np.sqrt(outside.var() / len(outside) + inside.var() / len(inside))
    if outside.mean() >= min(DEPLETED_BELOW * inside.mean(), inside.mean() - SIGNIFICANCE * error):
        return None
    return edge, float(outside.mean() / inside.mean())
