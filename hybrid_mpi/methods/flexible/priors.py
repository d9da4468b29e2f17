"""What is believed of the terms before the map is seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.methods.flexible import tuning


class Family(IntEnum):
    """Terms of one family share a chance of acting and a typical size. The map tells both."""

    LINE = 0
    BEND = 1  # of a template that acts
    STRAY_BEND = 2  # of another
    PAIR = 3  # the product of two templates that act
    STRAY_PAIR = 4  # of which one does
    HIGHER = 5  # products of three, or with a bend
    SCALE = 6  # a template's slope on large scales, against that on small ones
    LINK = 7  # a bend of the lines' sum
    STRAY_SCALE = 8  # the large scales alone of a template that does not act otherwise


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior: each column's family, and its odds and size within it, and each family's settings."""

    families: Integers
    odds: Floats
    sizes: Floats
    idle: Floats  # the family's members, and some more that never act
    typical: Floats

    @classmethod
    def of(
        cls,
        families: Sequence[Family],
        orders: Sequence[int],
        members: Mapping[Family, float],
        effect: float,
    ) -> "Prior":
        """Build the prior of a set of terms.

        `orders` is 1 for the smoothest shapes. `effect` is the rms of the correction so far.
        """
        order = np.maximum(orders, 1.0)
        kin = np.array(families, np.int64)
        counts = np.maximum([members[family] for family in Family], np.bincount(kin, minlength=len(Family)))
        typical = np.full(len(Family), tuning.OTHER_SIZE * max(effect, tuning.SMALLEST_EFFECT))
        typical[Family.LINE] = tuning.LINE_SIZE
        typical[[Family.SCALE, Family.STRAY_SCALE]] *= 2
        return cls(kin, order**-tuning.RARER, order**-tuning.SMALLER, 1 + 1.1 * counts, typical)
