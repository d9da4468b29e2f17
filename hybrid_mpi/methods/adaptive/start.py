"""A rough first correction, for maps in which the contamination would itself set the contrast."""

import numpy as np
from scipy.optimize import least_squares

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.contamination import modulation

SAMPLE = 5000  # pixels, at least
BETA_PRIOR = 0.1
MAX_STEPS = 15


def rough_amplitudes(
    density: Floats, templates: Floats, coverage: Floats, limits: tuple[Floats, Floats]
) -> Floats:
    """The likeliest ε and β if the corrected pixels are independent and Gaussian; β within `limits`."""
    size = len(templates)
    sample = slice(None, None, max(len(density) // max(SAMPLE, 50 * size), 1))
    templates, root = templates[:, sample], np.sqrt(coverage[sample])
    weighted = root * density[sample]
    design = np.vstack([templates, np.ones_like(root)]) * root
    fit = np.linalg.pinv(design @ design.T, hermitian=True) @ design

    def unexplained(values: Floats) -> Floats:
        return values - values @ fit.T @ design

    def divided(beta: Floats) -> Floats:
        # Over its geometric mean, the product leaves a Jacobian of 1.
        product = modulation(beta, templates)
        return weighted / product * np.exp(np.log(product).mean())

    scale = max(float(unexplained(weighted).std()), 1e-12)

    def residuals(beta: Floats) -> Floats:
        return np.append(unexplained(divided(beta)) / scale, beta / BETA_PRIOR)

    def slopes(beta: Floats) -> Floats:
        ratio = templates / (1 + beta[:, None] * templates)
        change = (ratio.mean(axis=1, keepdims=True) - ratio) * divided(beta)
        return np.vstack([unexplained(change).T / scale, np.eye(size) / BETA_PRIOR])

    beta = least_squares(residuals, np.zeros(size), slopes, limits, ftol=1e-3, max_nfev=MAX_STEPS).x
    return np.append(fit[:-1] @ (weighted / modulation(beta, templates)), beta)
