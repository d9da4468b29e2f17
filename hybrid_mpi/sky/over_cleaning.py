"""The power that a cleaning method takes from true structure, measured on mocks and given back."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError

MIN_MOCKS = 3


@dataclass(frozen=True, eq=False)
class OverCleaning:
    """What a method removes in each band; negative where it leaves too much. Errors are of the means.

    A sky with more power loses more. The transfer function says how much: the cleaned bandpower of a sky
    whose true one is C is, on average, `reference − power + transfer * (C − reference)`.
    """

    power: Floats  # ⟨reference − cleaned⟩, in the unit of the bandpowers
    power_error: Floats
    fraction: Floats  # `power` over ⟨reference⟩; NaN where shot noise hides the reference
    fraction_error: Floats
    scatter: Floats  # of the power removed, from one sky to the next
    mocks: int  # those that were finite in every band
    reference: Floats  # ⟨reference⟩
    transfer: Floats  # the slope of cleaned against reference, from one sky to the next
    transfer_error: Floats

    @classmethod
    def from_mocks(cls, cleaned: Floats, reference: Floats) -> "OverCleaning":
        """Measure it from bandpowers (mock, band) of each mock after cleaning, and without systematics."""
        cleaned, reference = np.asarray(cleaned, float), np.asarray(reference, float)
        if cleaned.ndim != 2 or cleaned.shape != reference.shape:
            raise InputError(
                f"The cleaned and reference bandpowers have shapes {cleaned.shape} and {reference.shape}. "
                "Give both as (mock, band)."
            )
        usable = (np.isfinite(cleaned) & np.isfinite(reference)).all(axis=1)
        mocks = int(usable.sum())
        if mocks < MIN_MOCKS:
            raise InputError(
                f"Over-cleaning needs at least {MIN_MOCKS} mocks with finite bandpowers, and {mocks} of "
                f"{len(cleaned)} have them. Run more mocks, or choose a method that does not diverge."
            )
        reference = reference[usable]
        removed = reference - cleaned[usable]

        def error_of_mean(values: Floats) -> Floats:
            return values.std(axis=0, ddof=1) / np.sqrt(mocks)

        # A ratio of means: one mock's bandpower can cross zero once its shot noise is subtracted.
        level = reference.mean(axis=0)
        level[level <= 3 * error_of_mean(reference)] = np.nan
        fraction = removed.mean(axis=0) / level
        # The skies differ in power by cosmic variance, so their regression needs no second ensemble.
        excess, loss = reference - reference.mean(axis=0), removed - removed.mean(axis=0)
        spread = np.maximum(np.sum(excess**2, axis=0), np.finfo(float).tiny)
        slope = np.sum(excess * loss, axis=0) / spread
        pulls = excess * (loss - slope * excess) / spread
        return cls(
            power=removed.mean(axis=0),
            power_error=error_of_mean(removed),
            fraction=fraction,
            fraction_error=error_of_mean(removed - fraction * reference) / level,
            scatter=removed.std(axis=0, ddof=1),
            mocks=mocks,
            reference=reference.mean(axis=0),
            transfer=1 - slope,
            transfer_error=np.sqrt(np.sum(pulls**2, axis=0) * mocks / (mocks - 2)),
        )

    def correct(self, bandpower: Floats) -> tuple[Floats, Floats]:
        """A cleaned map's bandpowers with the removed power added back, and the error of each band.

        The error is about this same sky without systematics, so it holds no cosmic variance. Adding, unlike
        dividing by 1 − `fraction`, stays finite where a method removes nearly all, or shot noise dominates.
        """
        bandpower = np.asarray(bandpower, float)
        if bandpower.shape[-1:] != self.power.shape:
            raise InputError(
                f"The bandpowers have shape {bandpower.shape}, but the mocks have {len(self.power)} bands. "
                "Measure both in the same bands."
            )
        return bandpower + self.power, np.hypot(self.scatter, self.power_error)
