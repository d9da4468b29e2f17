"""Statistics over mocks, which are the first axis: averages with their standard errors, p-values and Δχ².

Errors come from influence functions: each mock's first-order pull on a statistic. Pulls can be averaged over
a band, or subtracted between methods, and so keep every correlation without any resampling.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # loads each of its parts at first use

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError

SPARE_MOCKS = 5  # the inverse of a sample covariance has no finite variance with fewer


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error, from `mocks` mocks of which `diverged` diverged."""

    value: float
    error: float
    mocks: int
    diverged: int


def mean(values: Floats) -> Floats:
    """Return the mean over mocks, or NaN if there are none."""
    return values.mean(axis=0) if len(values) else np.full(values.shape[1:], np.nan)


def scatter(values: Floats) -> Floats:
    """Return the standard deviation over mocks, or NaN if there are fewer than two."""
    return values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)


def standard_error(pulls: Floats) -> Floats:
    return scatter(pulls) / np.sqrt(max(len(pulls), 1))


def scatter_error(values: Floats) -> Floats:
    """Return the standard error of `scatter`, without assuming a normal distribution."""
    spread = scatter(values)
    return np.where(spread == 0, 0, standard_error((values - mean(values)) ** 2) / (2 * spread))


def median_with_pulls(values: Floats) -> tuple[Floats, Floats]:
    """Return the median, and how far each mock pulls it.

    A mock pulls it by ±1/2f, where the density f comes from the quantiles on either side.
    """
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


def chance_of(measured: Floats, mocks: Floats) -> float:
    """Return the p-value of `measured` about zero, given the scatter of `mocks`, of shape (mock, component).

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
    gaussian = scipy.stats.f.sf(t_squared * (count - size) / (size * (count - 1)), size, count - size)
    leverage = np.einsum("mi,ij,mj->m", residuals, inverse, residuals) * count / (count - 1)
    left_out = (count - 2) * leverage / np.maximum(1 - leverage, 1e-12)
    return float(max(gaussian, np.mean(left_out >= t_squared)))


def delta_chi2(cleaned: Floats, reference: Floats) -> tuple[float, float]:
    """Return bᵀC⁻¹b and its error.

    Here b is the mean of cleaned − reference, and C the covariance of the reference.

    Two effects of a finite ensemble are taken out: the bias of C⁻¹ (Hartlap, Simon & Schneider 2007), and
    what the noise of b adds. So a bias that is too small to see can give a slightly negative value.
    """
    mocks, size = reference.shape
    if mocks < size + SPARE_MOCKS:
        raise InputError(
            f"Δχ² over {size} bandpowers needs {size + SPARE_MOCKS} mocks or more, and there are {mocks}. "
            "Run more, or choose a narrower band."
        )
    unit = scatter(reference)  # bandpowers span decades
    shifts, spread = (cleaned - reference) / unit, (reference - reference.mean(axis=0)) / unit
    hartlap = (mocks - size - 2) / (mocks - 1)
    precision = hartlap * np.linalg.inv(spread.T @ spread / (mocks - 1))
    bias = shifts.mean(axis=0)
    noise = shifts - bias
    leak = precision @ (noise.T @ noise) / (mocks * (mocks - 1))
    direction = precision @ bias
    pulls = 2 * noise @ direction - (spread @ direction) ** 2 / hartlap**1.5
    # The pulls take the noisy b for the true one, and so count the variance of its square twice.
    quadratic = 2 * np.trace(leak @ leak)
    variance = np.maximum(standard_error(pulls) ** 2 - quadratic, quadratic)
    return float(bias @ direction - np.trace(leak)), float(np.sqrt(variance))
