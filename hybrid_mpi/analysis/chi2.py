"""The Δχ² that a method's residual bias adds to a fit of the bandpowers."""

import numpy as np

from hybrid_mpi.analysis import sampling
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError

SPARE_MOCKS = 5  # the inverse of a sample covariance has no finite variance with fewer


def delta_chi2(cleaned: Floats, reference: Floats) -> tuple[float, float]:
    """bᵀC⁻¹b and its error, for the mean b of cleaned − reference and the covariance C of the reference.

    Two effects of a finite ensemble are taken out: the bias of C⁻¹ (Hartlap, Simon & Schneider 2007), and
    what the noise of b adds. So a bias that is too small to see can give a slightly negative value.
    """
    mocks, size = reference.shape
    if mocks < size + SPARE_MOCKS:
        raise InputError(
            f"Δχ² over {size} bandpowers needs {size + SPARE_MOCKS} mocks or more, and there are {mocks}. "
            "Run more, or choose a narrower band."
        )
    unit = sampling.scatter(reference)  # bandpowers span decades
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
    variance = np.maximum(sampling.standard_error(pulls) ** 2 - quadratic, quadratic)
    return float(bias @ direction - np.trace(leak)), float(np.sqrt(variance))
