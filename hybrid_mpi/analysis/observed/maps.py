"""The maps that a cleaning gives its user."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.prepared import Survey

UNSEEN = -1.6375e30  # HEALPix's mark
FAINTEST = 0.02  # of a typical galaxy's weight: what a lone one has about 3σ from a shell's centre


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
        weights=_ratio(counts, observed, _faintest(observed, survey.count_variance)),
        smooth_weights=_ratio(expected, divisor * (expected + additive), 0.0),
        multiplicative=divisor,
        additive=additive,
    )


def _faintest(observed: Floats, variance: Floats | None) -> float:
    """A pixel with less holds only the far tail of a shell, and counts as empty."""
    if variance is None:
        return FAINTEST * min(1.0, float(observed.mean()))
    return FAINTEST * float(variance.sum() / observed.sum())  # a typical galaxy's weight


def _ratio(top: Floats, bottom: Floats, least: Floats | float) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > least)
