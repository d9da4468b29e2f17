"""What can be said of one method's result on one map. The values are part of the file format."""

from enum import IntFlag


class Flag(IntFlag):
    """The bits of a result's `flags`."""

    NONE = 0
    DIVERGED = 1  # the divisor or the estimated n̄ reaches zero, or the spectrum is not finite
    NOT_CONVERGED = 2  # the fit stopped short of its optimum
    AT_FLOOR = 4  # a factor 1 + β δM was held at its floor
    SPLIT_UNKNOWN = 8  # the data cannot tell additive from multiplicative
    MADE_WORSE = 16  # on some scales the cleaned map has far more power than it had before
