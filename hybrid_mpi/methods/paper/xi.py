"""ξ of the paper's appendix: how far chance alignments alone lower a map's variance."""

from collections.abc import Iterable

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.paper.variance import Variance
from hybrid_mpi.sky.spectra import FIRST_ELL, PseudoSpectra

SMOOTHING = 9  # multipoles
DRAW_RMS = 0.002
FINALISTS = 4


def matched_spectrum(values: Floats, spectra: PseudoSpectra) -> Floats:
    """The pseudo-spectrum of `values` over f_sky, lightly smoothed."""
    measured = spectra(values)[FIRST_ELL:] / spectra.footprint.power_fraction
    box = np.ones(SMOOTHING)
    smooth = np.convolve(measured, box, "same") / np.convolve(np.ones_like(measured), box, "same")
    return np.concatenate([np.zeros(FIRST_ELL), smooth])


def calibrate_xi(
    mocks: Iterable[Floats], variance: Variance, *, draws: int, rng: np.random.Generator
) -> float:
    """|⟨δσ²⟩| over `mocks` of zero mean, where δσ² is the best of `draws` small random β."""
    templates = variance.templates
    gram = np.array([templates @ (variance.weights * template) for template in templates])
    # Half the Hessian at β = 0 of a mock of unit variance, on average.
    curvature = 2 * gram + np.diag(np.diag(gram))
    changes = []
    for mock in mocks:
        betas = rng.normal(0, DRAW_RMS, (draws, len(templates)))
        betas[~variance.allowed(betas)] = 0
        # The quadratic form ranks the draws; only the best few need a pass over the pixels.
        squares = variance.weights * mock**2
        before = squares.sum()
        predicted = ((before * betas @ curvature - 2 * (templates @ squares)) * betas).sum(axis=1)
        changes.append(variance(mock, betas[np.argsort(predicted)[:FINALISTS]]).min() - before)
    return abs(float(np.mean(changes)))
