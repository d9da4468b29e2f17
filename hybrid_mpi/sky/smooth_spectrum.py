"""A smooth, positive C_ℓ that explains a measured pseudo-spectrum."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.spectra import FIRST_ELL, band_means

KNOTS = 10
BANDS = 40
SLOPE_CHANGE = 0.35  # prior σ of the change in d ln C/d ln ℓ between knots; bridges noisy stretches


def fit_smooth_spectrum(pseudo: Floats, shot_noise: float, coupling: Floats, f_sky: float) -> Floats:
    """Fit a spline in ln C against ln ℓ, coupled by the mask and with `shot_noise` added, to `pseudo`.

    Nothing is decoupled or subtracted, so noisy bands cannot go negative. C_0 and C_1 are 0.
    """
    top = len(pseudo)
    edges = np.unique(np.geomspace(FIRST_ELL, top, BANDS).round().astype(int))
    measured = band_means(pseudo, edges)
    modes = f_sky * np.diff(edges**2)
    response = band_means(coupling, edges)[:, FIRST_ELL:]
    knots = np.linspace(np.log(FIRST_ELL), np.log(top - 1), KNOTS)
    basis = CubicSpline(knots, np.eye(KNOTS), bc_type="natural")(np.log(np.arange(FIRST_ELL, top)))
    bends = np.diff(np.eye(KNOTS), 2, axis=0) / (knots[1] - knots[0]) / SLOPE_CHANGE

    def residuals(heights: Floats) -> Floats:
        ratio = measured / (response @ np.exp(basis @ heights) + shot_noise)
        # The deviance of a χ² variable: unlike ln(ratio), it does not bias bands of few modes.
        deviance = modes * np.maximum(ratio - 1 - np.log(ratio), 0)
        return np.concatenate([np.sign(ratio - 1) * np.sqrt(deviance), bends @ heights])

    level = np.maximum(measured - shot_noise, 0.05 * measured) / response.sum(axis=1)
    start = np.interp(knots, np.log(edges[:-1]), np.log(level))
    heights = least_squares(residuals, start, bounds=(start.min() - 15, start.max() + 5), max_nfev=200).x
    return np.concatenate([np.zeros(FIRST_ELL), np.exp(basis @ heights)])
