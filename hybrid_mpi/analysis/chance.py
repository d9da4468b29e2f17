"""Whether mocks can account for a measured vector."""

import numpy as np
from scipy import stats

from hybrid_mpi.common.arrays import Floats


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
