"""Ranges of multipoles, and the columns of the file that they cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import InputError

Band: TypeAlias = tuple[int, int]  # the first and the last ℓ

PAPER_BANDS = ((2, 20), (80, 120), (200, 256))


def default_bands(lmax: int) -> tuple[Band, ...]:
    """Large, middle and small scales: the usual three at ℓ_max = 256, shrunk below it, and one more above."""
    (first, large), middle, (small, top) = PAPER_BANDS
    if lmax >= 2 * top:
        return (*PAPER_BANDS, (round(small * lmax / top), lmax))
    if lmax >= top:
        return PAPER_BANDS
    low, high, last = (round(ell * lmax / top) for ell in (*middle, small))
    if low <= first:
        return ((first, lmax),)
    return (first, min(large, low - 1)), (low, high), (last, lmax)


@dataclass(frozen=True, eq=False)
class Columns:
    """The first and last ℓ of each column of a spectrum: single multipoles, or bandpowers."""

    lower: Integers
    upper: Integers
    lmax: int

    @property
    def centres(self) -> Floats:
        return (self.lower + self.upper) / 2

    def within(self, band: Sequence[int] | None) -> slice:
        """The columns whose centres lie in `band`, or else the nearest one. None stands for all."""
        if band is None:
            return slice(0, len(self.lower))
        if np.shape(band) != (2,):
            raise InputError(f"A band is a pair (first ℓ, last ℓ), such as (2, 20), not {band!r}.")
        first, last = band
        if not self.lower[0] <= first <= last <= self.lmax:
            raise InputError(
                f"The band ℓ {first}–{last} must run upwards, within ℓ {self.lower[0]}–{self.lmax}."
            )
        inside = np.flatnonzero((self.centres >= first) & (self.centres <= last))
        if not len(inside):
            inside = np.abs(self.centres - (first + last) / 2).argmin(keepdims=True)
        return slice(int(inside[0]), int(inside[-1]) + 1)

    def covered(self, columns: slice) -> Band:
        return int(self.lower[columns.start]), int(self.upper[columns.stop - 1])
