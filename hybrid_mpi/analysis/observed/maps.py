"""The maps that a cleaning gives its user."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.prepared import Survey

UNSEEN = -1.6375e30  # HEALPix's mark


@dataclass(frozen=True, eq=False)
class CorrectedMaps:
    """On the footprint; NaN where there is no value. counts = observed/multiplicative − additive."""

    footprint: Footprint
    counts: Floats
    count_variance: Floats
    delta: Floats
    weights: Floats  # corrected over observed counts
    smooth_weights: Floats  # the same ratio for the expected counts
    multiplicative: Floats
    additive: Floats  # in counts

    @property
    def empty(self) -> Booleans:
        return np.isnan(self.weights)

    def full_sky(self, values: Floats) -> Floats:
        return self.footprint.expand(np.where(np.isnan(values), UNSEEN, values), UNSEEN)


def corrected_maps(survey: Survey, fit: Fit) -> CorrectedMaps:
    """Whatever the cleaned map's mean has above an external n̄ is taken for a uniform contaminant."""
    observed, coverage, divisor = survey.counts, survey.footprint.coverage, fit.correction.multiplicative
    assert observed is not None
    expected = fit.mean_count * coverage
    additive = coverage * (fit.observed_mean * fit.correction.additive + (fit.cleaned_mean - fit.mean_count))
    counts = observed / divisor - additive
    return CorrectedMaps(
        footprint=survey.footprint,
        counts=counts,
        count_variance=(observed if survey.count_variance is None else survey.count_variance) / divisor**2,
        delta=counts / expected - 1,
        weights=_ratio(counts, observed),
        smooth_weights=_ratio(expected, divisor * (expected + additive)),
        multiplicative=divisor,
        additive=additive,
    )


def _ratio(top: Floats, bottom: Floats) -> Floats:
    # A galaxy far out in a Gaussian shell leaves a count so small that the ratio would overflow.
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 1e-20 * bottom.max())
