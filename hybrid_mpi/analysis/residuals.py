"""Statistics of ΔC_ℓ/C_ℓ over mocks, in ranges of ℓ. Columns are read in blocks, to bound the memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky.spectra import FIRST_ELL

Band: TypeAlias = tuple[int, int]  # the first and the last ℓ

PAPER_BANDS = ((2, 20), (80, 120), (200, 256))
BLOCK_VALUES = 2_000_000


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


def wholly_within(lower: Integers, upper: Integers, band: Band | None) -> slice:
    """The bandpowers that a fit takes. A scale cut must let in none that reaches beyond it."""
    if band is None:
        return slice(0, len(lower))
    if np.shape(band) != (2,):
        raise InputError(f"A range of ℓ is a pair (first ℓ, last ℓ), such as (2, 100), not {band!r}.")
    inside = np.flatnonzero((lower >= band[0]) & (upper <= band[1]))
    if not len(inside):
        raise InputError(
            f"No bandpower lies wholly within ℓ {band[0]}–{band[1]}. The narrowest holds "
            f"{np.min(upper - lower) + 1} multipoles, and they run from ℓ = {lower[0]} to {upper[-1]}. "
            "Widen the range."
        )
    return slice(int(inside[0]), int(inside[-1]) + 1)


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
        if not FIRST_ELL <= first <= last <= self.lmax:
            raise InputError(f"The band ℓ {first}–{last} must run upwards, within ℓ {FIRST_ELL}–{self.lmax}.")
        inside = np.flatnonzero((self.centres >= first) & (self.centres <= last))
        if not len(inside):
            inside = np.abs(self.centres - (first + last) / 2).argmin(keepdims=True)
        return slice(int(inside[0]), int(inside[-1]) + 1)

    def covered(self, columns: slice) -> Band:
        return int(self.lower[columns.start]), int(self.upper[columns.stop - 1])


@dataclass(frozen=True, eq=False)
class Errors:
    """One entry for each multipole, bandpower or band, which covers `ell_min` to `ell_max`."""

    ell_min: Integers
    ell_max: Integers
    median: Floats  # of |ΔC/C|; a band has the mean of its columns' medians
    median_error: Floats
    rms: Floats  # the standard deviation of |ΔC/C|: the height of the paper's shaded band
    bias: Floats  # the mean of the signed ΔC/C; for bandpowers, ⟨ΔC⟩/⟨C⟩
    bias_error: Floats
    scatter: Floats  # the standard deviation of the signed ΔC/C; a band is averaged first
    scatter_error: Floats
    mocks: int
    diverged: int  # how many of those `mocks`

    @property
    def ell(self) -> Floats:
        return (self.ell_min + self.ell_max) / 2


@dataclass(frozen=True, eq=False)
class Difference:
    """One method less another, on the same mocks. A negative `median` favours the first."""

    ell_min: Integers
    ell_max: Integers
    median: Floats
    median_error: Floats
    bias: Floats
    bias_error: Floats
    wins: Floats  # the share of mocks in which the first has the smaller |ΔC/C|; a tie counts half
    mocks: int
    diverged: int  # mocks in which either did


def bandpower_errors(cleaned: Floats, reference: Floats) -> tuple[Floats, Floats]:
    """ΔC/C of each mock, and the same to first order about ⟨ΔC⟩/⟨C⟩.

    A decoupled bandpower can come near zero even without shot noise, so the plain ratio has no useful mean.
    """
    change, level = cleaned - reference, sampling.mean(reference)
    bias = sampling.mean(change) / level
    return change / reference, bias + (change - bias * reference) / level


class _Block(NamedTuple):
    """Some columns, along the last axis."""

    median: Floats
    rms: Floats
    pulls: Floats
    signed: Floats
    size: Floats


@dataclass(frozen=True, eq=False)
class SpectrumResiduals:
    """The errors that one method leaves in the spectra of a scenario's mocks.

    `read(columns)` gives one method's signed errors as (mock, column): for medians, and for means.
    """

    read: Callable[[slice], tuple[Floats, Floats]]
    columns: Columns
    mocks: int
    diverged: int

    def errors(self, bands: Sequence[Band] | None) -> Errors:
        parts = [
            (
                block.median,
                sampling.standard_error(block.pulls),
                block.rms,
                sampling.mean(block.signed),
                sampling.standard_error(block.signed),
                sampling.scatter(block.signed),
                sampling.scatter_error(block.signed),
            )
            for block in self._entries(bands)
        ]
        return Errors(*self._ranges(bands), *np.hstack(parts), mocks=self.mocks, diverged=self.diverged)  # type: ignore[misc]

    def less(self, other: "SpectrumResiduals", bands: Sequence[Band] | None) -> Difference:
        parts = [
            (
                ours.median - theirs.median,
                sampling.standard_error(ours.pulls - theirs.pulls),
                sampling.mean(ours.signed - theirs.signed),
                sampling.standard_error(ours.signed - theirs.signed),
                sampling.mean((ours.size < theirs.size) + 0.5 * (ours.size == theirs.size)),
            )
            for ours, theirs in zip(self._entries(bands), other._entries(bands), strict=True)
        ]
        return Difference(*self._ranges(bands), *np.hstack(parts), mocks=self.mocks, diverged=self.diverged)  # type: ignore[misc]

    def slope(self, band: Band | None) -> sampling.Estimate:
        """Least squares of ln(median) on ln ℓ, with equal weight for each decade."""
        chosen = self.columns.within(band)
        ell = self.columns.centres[chosen]
        lever = np.log(ell) - np.average(np.log(ell), weights=1 / ell)
        weights = lever / ell / (lever**2 / ell).sum()
        value, pulls, start = 0.0, np.zeros(self.mocks), 0
        for block in self._blocks(chosen):
            share = weights[start : start + len(block.median)]
            value += share @ np.log(block.median)
            pulls += block.pulls @ (share / block.median)
            start += len(share)
        value = float(value) if np.isfinite(value) and len(ell) > 1 else np.nan
        return sampling.Estimate(value, float(sampling.standard_error(pulls)), self.mocks, self.diverged)

    def _ranges(self, bands: Sequence[Band] | None) -> tuple[Integers, Integers]:
        if bands is None:
            return self.columns.lower.copy(), self.columns.upper.copy()
        lower, upper = np.array([self.columns.covered(self.columns.within(band)) for band in bands]).T
        return lower, upper

    def _entries(self, bands: Sequence[Band] | None) -> Iterator[_Block]:
        """Every column, or else the mean of each band's columns."""
        if bands is None:
            yield from self._blocks(self.columns.within(None))
            return
        if not len(bands):
            raise InputError("Give at least one band, or None for every multipole.")
        for band in bands:
            chosen = self.columns.within(band)
            sums = [[part.sum(-1, keepdims=True) for part in block] for block in self._blocks(chosen)]
            yield _Block(*(sum(parts) / (chosen.stop - chosen.start) for parts in zip(*sums, strict=True)))

    def _blocks(self, chosen: slice) -> Iterator[_Block]:
        step = max(1, BLOCK_VALUES // max(self.mocks, 1))
        for start in range(chosen.start, chosen.stop, step):
            ratios, signed = self.read(slice(start, min(start + step, chosen.stop)))
            size = np.where(np.isnan(ratios), np.inf, np.abs(ratios))  # no spectrum is the worst error of all
            median, pulls = sampling.median_with_pulls(size)
            yield _Block(median, sampling.scatter(size), pulls, signed, size)
