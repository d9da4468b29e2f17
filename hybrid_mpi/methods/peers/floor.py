"""The floor under the divisors of the field's other methods."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.quantities import Flag

FLOOR = 0.25


def floored(divisor: Floats) -> tuple[Floats, Flag]:
    """A straight line reaches zero in a template's tail, where a few huge weights would ruin the spectrum."""
    return np.maximum(divisor, FLOOR), Flag.AT_FLOOR if divisor.min() < FLOOR else Flag.NONE
