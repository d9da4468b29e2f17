"""A smooth, positive C_ℓ that explains what was measured of a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.spectra import FIRST_ELL, band_means

KNOTS = 10
BANDS = 40
SLOPE_CHANGE = 0.35  # the prior σ of the change in d ln C/d ln ℓ between knots, which bridges noisy stretches
# The spectra of ΛCDM shells flatten towards the largest scales. So from one knot to the next lower one the
# prior lets the slope decay, by 1/e over this range of ln ℓ. Data that say otherwise overrule it.
FLATTENS_BELOW, FLATTENING = 30, 1.5
LARGE_SCALE_SLOPE_CHANGE = 0.5
LEVEL_PRIOR = 5.0  # the σ of ln C about the first guess, which only keeps a fit to pure noise finite
MAX_STEPS, LONGEST_STEP, CONVERGED = 50, 1.5, 0.01


class BandLikelihood(Protocol):
    """The likelihood of data that depend on a spectrum only through the amplitudes `response @ C_ℓ`.

    After those come further amplitudes that are of no interest, whose first guesses are `nuisance`.
    """

    response: Floats
    nuisance: Floats

    def __call__(self, amplitudes: Floats) -> tuple[float, Floats, Floats]:
        """−ln L, its gradient and the information matrix."""


class PseudoLikelihood:
    """The bands of a pseudo-spectrum from ℓ = `lowest`, each taken for a χ² variable.

    `kept` is the share of the modes at each ℓ that a projection has left in the map.
    """

    nuisance: Floats = np.empty(0)

    def __init__(
        self,
        pseudo: Floats,
        shot_noise: float,
        coupling: Floats,
        f_sky: float,
        lowest: int = FIRST_ELL,
        kept: Floats | None = None,
    ) -> None:
        edges = np.geomspace(FIRST_ELL, len(pseudo), BANDS).round().astype(int)
        edges = np.unique(edges.clip(min=lowest))
        share = 1.0 if kept is None else band_means(kept, edges).clip(0.1, 1)
        self._measured = np.maximum(band_means(pseudo, edges) / share, 1e-30)
        self._modes, self._shot_noise = share * f_sky * np.diff(edges**2), shot_noise
        self.response = band_means(coupling, edges)
        level = np.maximum(self._measured - shot_noise, 0.05 * self._measured) / self.response.sum(axis=1)
        self.first_guess = np.exp(np.interp(np.arange(len(pseudo)), edges[:-1], np.log(level)))

    def __call__(self, amplitudes: Floats) -> tuple[float, Floats, Floats]:
        model, half = amplitudes + self._shot_noise, self._modes / 2
        ratio = self._measured / model
        return float(half @ (ratio - np.log(ratio))), half * (1 - ratio) / model, np.diag(half / model**2)


@dataclass(frozen=True, eq=False)
class SplineSpectrum:
    """The most probable spectrum, and the posterior σ of its logarithm. Both are 0 at ℓ = 0 and 1."""

    cl: Floats
    log_error: Floats
    nuisance: Floats


def fit_spline_spectrum(likelihoods: Sequence[BandLikelihood], guess: Floats) -> SplineSpectrum:
    """Fit a spline in ln C against ln ℓ to independent data, by Fisher scoring from `guess`."""
    ell = np.arange(FIRST_ELL, len(guess))
    knots = np.linspace(np.log(ell[0]), np.log(ell[-1]), KNOTS)
    spline = CubicSpline(knots, np.eye(KNOTS), bc_type="natural")(np.log(ell))
    nuisance = np.concatenate([each.nuisance for each in likelihoods])
    start = np.append(np.interp(knots, np.log(ell), np.log(guess[FIRST_ELL:])), np.log(nuisance))
    prior = block_diag(_smoothness(knots), np.zeros((len(nuisance),) * 2))

    def posterior(point: Floats) -> tuple[float, Floats, Floats]:
        cl, offset = np.exp(spline @ point[:KNOTS]), (point - start) / LEVEL_PRIOR
        value = (point @ prior @ point + offset @ offset) / 2
        gradient, curvature = (
            prior @ point + offset / LEVEL_PRIOR,
            prior + np.eye(len(point)) / LEVEL_PRIOR**2,
        )
        taken = KNOTS
        for each in likelihoods:
            own = np.arange(taken, taken := taken + len(each.nuisance))
            parts, used = each.response[:, FIRST_ELL:] * cl, np.append(np.arange(KNOTS), own)
            jacobian = block_diag(parts @ spline, np.diag(np.exp(point[own])))
            term, slope, information = each(np.append(parts.sum(axis=1), np.exp(point[own])))
            value += term
            gradient[used] += slope @ jacobian
            curvature[np.ix_(used, used)] += jacobian.T @ information @ jacobian
        return value, gradient, curvature

    point, (value, gradient, curvature), reach = start, posterior(start), 1.0
    for _ in range(MAX_STEPS):
        step = -np.linalg.solve(curvature, gradient)
        if -reach * step @ gradient < CONVERGED:
            break
        trial = point + reach * step * min(1, LONGEST_STEP / np.abs(step).max())
        if (found := posterior(trial))[0] < value:
            point, (value, gradient, curvature), reach = trial, found, min(2 * reach, 1)
        else:
            reach /= 3
    variance = np.einsum("lk,lk->l", spline @ np.linalg.inv(curvature)[:KNOTS, :KNOTS], spline)
    cl, error = np.pad([np.exp(spline @ point[:KNOTS]), np.sqrt(variance)], ((0, 0), (FIRST_ELL, 0)))
    return SplineSpectrum(cl, error, np.exp(point[KNOTS:]))


def _smoothness(knots: Floats) -> Floats:
    """The prior's inverse covariance of the spline's heights."""
    spacing = knots[1] - knots[0]
    slopes = np.diff(np.eye(KNOTS), axis=0) / spacing
    large = (knots[1:-1] < np.log(FLATTENS_BELOW))[:, None]
    changes = slopes[:-1] - np.where(large, np.exp(-spacing / FLATTENING), 1) * slopes[1:]
    changes /= np.where(large, LARGE_SCALE_SLOPE_CHANGE, SLOPE_CHANGE)
    return changes.T @ changes


def fit_smooth_spectrum(pseudo: Floats, shot_noise: float, coupling: Floats, f_sky: float) -> Floats:
    """The smooth C_ℓ that explains `pseudo`, once it is coupled by the mask and `shot_noise` is added.

    Nothing is decoupled or subtracted, so noisy bands cannot go negative. C_0 and C_1 are 0.
    """
    likelihood = PseudoLikelihood(pseudo, shot_noise, coupling, f_sky)
    return fit_spline_spectrum([likelihood], likelihood.first_guess).cl
