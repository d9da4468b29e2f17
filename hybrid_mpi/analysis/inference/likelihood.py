"""A likelihood of bandpowers that holds with few modes. docs/guides/fit.md says when it matters.

The mocks' covariance is rescaled to the best-fitting model, and the fit repeated, until the two agree.
Around that model, the covariance goes on growing with the power, which gives the skewness. For one band with
residual r and variance σ², where a change δ of the model multiplies the power with its noise by λ,

    ln L = ∫₀¹ dt (r − tδ) δ / σ²(1 + t(λ − 1))² = [r δ/λ − δ² (ln λ − 1 + 1/λ)/(λ − 1)²] / σ².

With several maps, λ are the eigenvalues of their matrix of spectra over the best fit's, and σ² is the whole
covariance. For Gaussian fields on the whole sky this is exactly Wishart's likelihood. It is linear in the
data, so it takes negative bandpowers, missing pairs, and fewer modes than maps.
"""

import numpy as np
from scipy import linalg, optimize

from hybrid_mpi.analysis.covariance import gaussian_blocks, in_one_matrix
from hybrid_mpi.analysis.inference.model import BandpowerModel
from hybrid_mpi.common.arrays import Floats

MAX_ROUNDS = 30
SETTLED = 0.01  # the last move of the best fit, in σ
FAINT = 1e-4  # a multipole with less than this share of a band's variance is left out of it
FLOOR = 1e-6  # keeps a matrix of two identical maps invertible
LEAST_UNEXPLAINED = 0.1  # the share of an outside map's power that no model may take to be the shells'


class BandpowerLikelihood:
    """The likelihood around the model at `point`, with the covariance that this model implies."""

    def __init__(self, model: BandpowerModel, point: Floats) -> None:
        self.model, self.point = model, point
        inputs, power = model.inputs, model.power(point)
        self.expected = model.bandpowers(point)
        self.residual = inputs.values - self.expected
        # What each multipole's squared power adds to the variance of each band.
        shares = np.mean(inputs.windows**2, axis=0) / (2 * np.arange(len(power)) + 1)
        shares[:, :2] = 0
        self.covariance = _rescaled_covariance(model, power, shares) + inputs.further_covariance
        unit = np.sqrt(np.diag(self.covariance))  # bandpowers span decades
        root = np.linalg.cholesky(self.covariance / np.outer(unit, unit))
        self._whitening = linalg.solve_triangular(root, np.diag(1 / unit), lower=True).T
        self.white_residual = self.whiten(self.residual)

        # To first order, a band's error follows the mean of the power with these weights.
        own = np.einsum("laa->la", power[:, : model.shells, : model.shells])
        weights = shares * np.mean(own / own.mean(axis=0), axis=1)
        weights /= weights.sum(axis=1, keepdims=True)
        self._products, self._noise = (np.tensordot(weights, x, 1) for x in (model.products, model.noise))
        self._noise += _headroom(self._band_power(point), model.shells)
        self._root = np.linalg.cholesky(self._band_power(point))
        self._inverse_root = np.linalg.inv(self._root)

    def whiten(self, bandpowers: Floats) -> Floats:
        """Turn bandpowers (…, pair, band) into rows (…, row) whose covariance is the unit matrix."""
        return bandpowers.reshape(*bandpowers.shape[:-2], -1) @ self._whitening

    def fisher(self) -> Floats:
        """The Fisher matrix at `point`. The priors' widths keep it invertible."""
        model = self.model
        steps = 1e-4 * np.eye(len(self.point))
        slopes = (
            self.whiten(model.bandpowers(self.point + steps) - model.bandpowers(self.point - steps)) / 2e-4
        )
        return slopes @ slopes.T + np.diag(12 / (model.highest - model.lowest) ** 2)

    def __call__(self, points: Floats) -> Floats:
        """ln L of each row of `points`, less that at `point`; −∞ outside the priors."""
        model, (first, second) = self.model, self.model.inputs.pairs.T
        ratios, axes = np.linalg.eigh(self._inverse_root @ self._band_power(points) @ self._inverse_root.mT)
        allowed = ((points >= model.lowest) & (points <= model.highest)).all(axis=1)
        allowed &= (ratios > 0).all(axis=(1, 2))
        logs = np.log(np.where(ratios > 0, ratios, 1))
        logs[np.abs(logs) < 1e-6] = 1e-6  # the quotient below is 0/0 at λ = 1

        change = np.zeros(axes.shape)
        change[..., first, second] = change[..., second, first] = (
            model.bandpowers(points) - self.expected
        ).mT
        into, back = axes.mT @ self._inverse_root, self._root @ axes
        change = into @ change @ into.mT

        def scaled(factors: Floats) -> Floats:
            frame = back * np.sqrt(factors)[..., None, :]
            return self.whiten((frame @ change @ frame.mT)[..., first, second].mT)

        linear = scaled(np.exp(-logs))
        quadratic = scaled(np.sqrt(2 * (logs + np.expm1(-logs))) / np.abs(np.expm1(logs)))
        return np.where(allowed, linear @ self.white_residual - np.sum(quadratic**2, axis=1) / 2, -np.inf)

    def _band_power(self, points: Floats) -> Floats:
        """The power with its noise that sets each band's error, as (…, band, tracer, tracer)."""
        weights = self.model.weights(points)
        half = np.einsum("naibj,...bj->...naib", self._products, weights)
        return np.einsum("...ai,...naib->...nab", weights, half) + self._noise


def best_fit(model: BandpowerModel) -> tuple[BandpowerLikelihood, bool]:
    """The likelihood around the model that fits best under its own covariance, and whether that settled."""
    likelihood = BandpowerLikelihood(model, model.start)
    for done in range(MAX_ROUNDS):
        fisher, point = likelihood.fisher(), likelihood.point
        found = optimize.least_squares(
            lambda trial, fixed=likelihood: fixed.whiten(model.bandpowers(trial) - model.inputs.values),
            point,
            bounds=(model.lowest, model.highest),
            x_scale=np.diag(fisher) ** -0.5,
        )
        step = found.x - point
        if step @ fisher @ step < SETTLED**2:
            return likelihood, True
        # With few modes, a model and its covariance can chase each other. Shorter steps end that.
        likelihood = BandpowerLikelihood(model, point + step / max(1, done / 3))
    return likelihood, False


def _rescaled_covariance(model: BandpowerModel, power: Floats, shares: Floats) -> Floats:
    """The mocks' covariance, moved in each band as a Gaussian field's moves from their spectra to `power`.

    That keeps what the mask, the cleaning and the non-Gaussian density do to it.
    """
    inputs, maps = model.inputs, []
    of_mocks = inputs.mock_spectra + inputs.shot_noise
    for weights in shares:
        ell = np.flatnonzero(weights > FAINT * weights.max())
        old, new = (
            gaussian_blocks(spectra[ell].T, inputs.pairs.tolist(), 1 / weights[ell]).sum(axis=0)
            * inputs.overlaps
            for spectra in (of_mocks, power)
        )
        # The square root of new·old⁻¹ does not depend on the units or the order of the pairs.
        ratios, axes = linalg.eigh(*(x + FLOOR * np.diag(np.diag(x)) for x in (new, old)))
        maps.append(np.linalg.solve(axes.T, (axes * np.sqrt(ratios)).T))
    rescaling = in_one_matrix(np.array(maps))
    return rescaling @ inputs.mock_covariance @ rescaling.T


def _headroom(power: Floats, shells: int) -> Floats:
    """What to add to each band's matrix of spectra so that it is positive definite."""
    own = np.einsum("naa->na", power)
    added = FLOOR * own
    among, across = power[:, :shells, :shells], power[:, :shells, shells:]
    explained = np.sum(across * (np.linalg.pinv(among, hermitian=True) @ across), axis=1)
    needed = explained * across.shape[-1] / (1 - LEAST_UNEXPLAINED)
    added[:, shells:] += np.maximum(needed - own[:, shells:], 0)
    return added[..., None] * np.eye(power.shape[-1])
