"""Density against each template."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.survey.prepared import Survey


@dataclass(frozen=True, eq=False)
class Trends:
    """Of one map, over its own mean; or of several, along a first axis."""

    profiles: Floats  # (template, bin): the density contrast; NaN beyond a template's last bin
    correlations: Floats  # of the pixels with each template
    projections: Floats  # the regression's

    @classmethod
    def stacked(cls, trends: Sequence["Trends"]) -> "Trends":
        return cls(*(np.array([getattr(each, field.name) for each in trends]) for field in fields(cls)))


class TrendMeter:
    """Bins each template into up to `bins` equal numbers of pixels."""

    def __init__(self, survey: Survey, regression: Regression, bins: int) -> None:
        self._footprint, self._templates, self.regression = survey.footprint, survey.templates, regression
        self.labels = {"trends/bin": np.arange(bins)}
        self._bins = [_bin_of_each(template, bins) for template in survey.templates]
        self.shares = [np.bincount(index, self._footprint.weights) for index in self._bins]
        self.centres = [self._means(row, template) for row, template in enumerate(survey.templates)]

    def _means(self, row: int, values: Floats) -> Floats:
        return np.bincount(self._bins[row], self._footprint.weights * values) / self.shares[row]

    def __call__(self, density: Floats) -> Trends:
        contrast = density / self._footprint.mean(density) - 1
        profiles = np.full((len(self._bins), len(self.labels["trends/bin"])), np.nan)
        for row, shares in enumerate(self.shares):
            profiles[row, : len(shares)] = self._means(row, contrast)
        weighted = self._footprint.weights * contrast
        correlations = self._templates @ weighted / (np.sqrt(weighted @ contrast) or np.inf)
        return Trends(profiles, correlations, self.regression.project(contrast))


def _bin_of_each(values: Floats, bins: int) -> Integers:
    """Equal values share a bin, so a template with few values has few bins."""
    edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="lower"))
    index = np.searchsorted(edges, values)
    if not index.any():  # nearly every pixel has the highest value
        index = (values == values.max()).astype(int)
    return np.unique(index, return_inverse=True)[1].astype(np.uint8)
