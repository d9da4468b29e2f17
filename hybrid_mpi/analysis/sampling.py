"""Averages over mocks, and their standard errors. Mocks are the first axis.

Errors come from influence functions: each mock's first-order pull on a statistic. Pulls can be averaged over
a band, or subtracted between methods, and so keep every correlation without any resampling.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error, from `mocks` mocks of which `diverged` diverged."""

    value: float
    error: float
    mocks: int
    diverged: int


def mean(values: Floats) -> Floats:
    """NaN without a mock."""
    return values.mean(axis=0) if len(values) else np.full(values.shape[1:], np.nan)


def scatter(values: Floats) -> Floats:
    """The standard deviation; NaN with fewer than two mocks."""
    return values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)


def standard_error(pulls: Floats) -> Floats:
    return scatter(pulls) / np.sqrt(max(len(pulls), 1))


def scatter_error(values: Floats) -> Floats:
    """The standard error of `scatter`, without assuming a normal distribution."""
    spread = scatter(values)
    return np.where(spread == 0, 0, standard_error((values - mean(values)) ** 2) / (2 * spread))


def median_with_pulls(values: Floats) -> tuple[Floats, Floats]:
    """A mock pulls the median by ±1/2f, where the density f comes from the quantiles on either side."""
    count = len(values)
    if not count:
        return mean(values), values
    ordered = np.sort(values, axis=0)
    median = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    # The bandwidth of Hall and Sheather (1988), kept off the tails for few mocks.
    low = int((0.5 - min(count ** (-1 / 3), 0.25)) * (count - 1))
    high = count - 1 - low
    sparsity = (ordered[high] - ordered[low]) * (count + 1) / max(high - low, 1)
    return median, np.sign(values - median) * sparsity / 2
