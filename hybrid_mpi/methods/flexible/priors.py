"""What is believed of the terms before the map is seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers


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


# About how many terms of each family are expected to act. Small numbers ask for strong evidence of the first.
EXPECTED = np.array([1.0, 0.3, 0.05, 0.3, 0.1, 0.1, 0.05, 0.4, 0.05])
# A family's typical size is lognormal: the lines' about this, the others' about this share of the effect.
LINE_SIZE, OTHER_SIZE, SIZE_WIDTH = 0.05, 0.15, 1.2
SMALLEST_EFFECT = 0.02
RARER, SMALLER = 1.5, 1.2  # the powers of its order by which a bend's odds and size fall
IMPLIED = 10.0  # the factor on the odds of a line whose template acts in a bend or a product


@dataclass(frozen=True, eq=False)
class Prior:
    """For each column: its family, and its odds and size beside its kin. For each family: the rest."""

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
        implied: Booleans,
        members: Mapping[Family, float],
        effect: float,
    ) -> "Prior":
        """`orders` is 1 for the smoothest shapes; a term is `implied` by a more elaborate one that acts.

        `effect` is the rms of the correction so far.
        """
        order = np.maximum(orders, 1.0)
        kin = np.array(families, np.int64)
        counts = np.maximum([members[family] for family in Family], np.bincount(kin, minlength=len(Family)))
        typical = np.full(len(Family), OTHER_SIZE * max(effect, SMALLEST_EFFECT))
        typical[Family.LINE] = LINE_SIZE
        typical[[Family.SCALE, Family.STRAY_SCALE]] *= 2
        odds = order**-RARER * np.where(implied, IMPLIED, 1)
        return cls(kin, odds, order**-SMALLER, 1 + 1.1 * counts, typical)
