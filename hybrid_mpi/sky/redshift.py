"""Angular redshift fluctuations under a shell W(z).

Both estimators take two maps on the footprint: `weight_sum`, ΣW over a pixel's galaxies, and
`redshift_sum`, ΣWz.
"""

import numpy as np


def shell_weight(redshift: np.ndarray, *, centre: float, width: float) -> np.ndarray:
    """The Gaussian shell W = exp(−(z − z₀)² / 2σ²)."""
    return np.exp(-0.5 * ((redshift - centre) / width) ** 2)


def mean_redshift(weight_sum: np.ndarray, redshift_sum: np.ndarray) -> float:
    """z̄ = ΣWz / ΣW over the whole footprint."""
    return float(redshift_sum.sum() / weight_sum.sum())


def filled(weight_sum: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The pixels that hold more than a shell's far tail: a tenth of a typical galaxy's weight, or more."""
    return weight_sum > 0.1 * variance.sum() / weight_sum.sum()


def fluctuation_i(weight_sum: np.ndarray, redshift_sum: np.ndarray) -> np.ndarray:
    """Estimator I: ΣWz / ΣW − z̄, NaN in an empty pixel.

    A multiplicative systematic cancels from the ratio, but sparse pixels make it unstable.
    """
    local_mean = np.divide(
        redshift_sum, weight_sum, out=np.full(weight_sum.shape, np.nan), where=weight_sum != 0
    )
    return local_mean - mean_redshift(weight_sum, redshift_sum)


def fluctuation_ii(
    weight_sum: np.ndarray, redshift_sum: np.ndarray, *, coverage: np.ndarray | None = None
) -> np.ndarray:
    """Estimator II: ΣW(z − z̄) / ⟨ΣW⟩, the average being the one expected for the pixel's coverage."""
    expected = weight_sum.mean() if coverage is None else coverage * (weight_sum.sum() / coverage.sum())
    return (redshift_sum - mean_redshift(weight_sum, redshift_sum) * weight_sum) / expected
