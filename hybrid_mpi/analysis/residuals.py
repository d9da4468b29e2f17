"""Statistics of ΔC_ℓ/C_ℓ over mocks. Columns are read a few at a time, so memory is bounded."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.analysis.bands import Band, Columns
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import InputError

BLOCK_VALUES = 2_000_000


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
class Residuals:
    """`read(columns)` gives one method's signed errors as (mock, column): for medians, and for means."""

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

    def less(self, other: "Residuals", bands: Sequence[Band] | None) -> Difference:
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
