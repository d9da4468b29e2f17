"""Density against each template, and whether mocks can account for it."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.survey.prepared import Survey


@dataclass(frozen=True, eq=False)
class Trends:
    """Of one map, over its own mean."""

    profiles: list[Floats]  # for each template, the density contrast in each of its bins
    correlations: Floats  # of the pixels with each template
    projections: Floats  # the regression's


class TrendMeter:
    """Bins each template into up to `bins` equal numbers of pixels."""

    def __init__(self, survey: Survey, regression: Regression, bins: int) -> None:
        self._footprint, self._templates, self._regression = survey.footprint, survey.templates, regression
        self._bins = [_bin_of_each(template, bins) for template in survey.templates]
        self.shares = [np.bincount(index, self._footprint.weights) for index in self._bins]
        self.centres = [self._means(row, template) for row, template in enumerate(survey.templates)]

    def _means(self, row: int, values: Floats) -> Floats:
        return np.bincount(self._bins[row], self._footprint.weights * values) / self.shares[row]

    def __call__(self, density: Floats) -> Trends:
        contrast = density / self._footprint.mean(density) - 1
        profiles = [self._means(row, contrast) for row in range(len(self._bins))]
        weighted = self._footprint.weights * contrast
        correlations = self._templates @ weighted / (np.sqrt(weighted @ contrast) or np.inf)
        return Trends(profiles, correlations, self._regression.project(contrast))


def _bin_of_each(values: Floats, bins: int) -> Integers:
    """Equal values share a bin, so a template with few values has few bins."""
    edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="lower"))
    index = np.searchsorted(edges, values)
    if not index.any():  # nearly every pixel has the highest value
        index = (values == values.max()).astype(int)
    return np.unique(index, return_inverse=True)[1].astype(np.uint8)


def chance_of(measured: Floats, mocks: Floats) -> float:
    """The p-value of `measured` about zero, given the scatter of `mocks`, of shape (mock, component).

    Hotelling's T² allows for the noise in the mocks' covariance and reaches far into the tail. Where the
    mocks, each judged by the others, stray that far more often than Gaussian ones would, their share counts.
    """
    count = len(mocks)
    residuals = mocks - mocks.mean(axis=0)
    sums = residuals.T @ residuals
    size = int(np.linalg.matrix_rank(sums, hermitian=True))
    if not 0 < size < count - 1:
        return float("nan")
    inverse = np.linalg.pinv(sums, hermitian=True, rcond=len(sums) * np.finfo(float).eps)
    t_squared = (count - 1) * measured @ inverse @ measured
    gaussian = stats.f.sf(t_squared * (count - size) / (size * (count - 1)), size, count - size)
    leverage = np.einsum("mi,ij,mj->m", residuals, inverse, residuals) * count / (count - 1)
    left_out = (count - 2) * leverage / np.maximum(1 - leverage, 1e-12)
    return float(max(gaussian, np.mean(left_out >= t_squared)))
