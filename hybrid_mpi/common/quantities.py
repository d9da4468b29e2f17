"""What a task measures and flags, declared so that the result file can make room for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntFlag
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Quantity:
    """A diagnostic that the result file keeps for each mock, under ``diagnostics/METHOD/NAME``.

    Parameters
    ----------
    name, description : str
        Its key in a correction's ``diagnostics``, and what it means.
    axes : tuple of str
        The axes of an array. Each is one of the file's, such as "template", or is in ``lengths``.
    dtype : str
        Its NumPy type.
    lengths : dict
        The length of each new axis.

    Examples
    --------
    >>> curve = hybrid_mpi.Quantity("curve", "fitted response", ("template", "knot"), lengths={"knot": 5})
    """

    name: str
    description: str
    axes: tuple[str, ...] = ()
    dtype: str = "<f8"
    lengths: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Field(Quantity):
    """A quantity under the name of its dataset.

    It is covered by the seal of each method if it has that axis, else by that of its `owner`, else by the
    row's. Fields that are not `sealed` are bookkeeping, and may differ between equal runs.
    """

    owner: str | None = None
    sealed: bool = True

    @property
    def per_method(self) -> bool:
        return self.axes[:1] == ("method",)

    @property
    def fill(self) -> Any:
        return np.array(np.nan, self.dtype) if "f" in self.dtype else np.zeros((), self.dtype)


class Flag(IntFlag):
    """The bits of a result's ``flags``.

    Attributes
    ----------
    DIVERGED : 1
        The divisor or the estimated n̄ reaches zero, or the spectrum is not finite.
    NOT_CONVERGED : 2
        The fit stopped short of its optimum.
    AT_FLOOR : 4
        A factor of the correction was held at its limit.
    SPLIT_UNKNOWN : 8
        The data cannot tell additive from multiplicative contamination.
    MADE_WORSE : 16
        On some scales the cleaned map has far more power than before.
    AT_CEILING : 32
        The expected density was held at 50 times the median pixel's, or its additive factor at 5 times.

    Examples
    --------
    >>> hybrid_mpi.Flag.AT_FLOOR in hybrid_mpi.Flag(12)
    True
    """

    NONE = 0
    DIVERGED = 1  # the divisor or the estimated n̄ reaches zero, or the spectrum is not finite
    NOT_CONVERGED = 2  # the fit stopped short of its optimum
    AT_FLOOR = 4  # a factor 1 + β δM was held at its floor
    SPLIT_UNKNOWN = 8  # the data cannot tell additive from multiplicative
    MADE_WORSE = 16  # on some scales the cleaned map has far more power than it had before
    AT_CEILING = 32  # the expected density, or its additive factor, was held at its ceiling
