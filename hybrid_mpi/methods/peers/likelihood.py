"""Berlfein et al.'s joint fit: δ_obs = δ (1 + b·δM) + a·δM, with δ Gaussian and independent in each pixel."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.peers.deprojection import Projection
from hybrid_mpi.methods.peers.floor import floored
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.removal import Removal

MAX_ITERATIONS = 200
GRADIENT_TOLERANCE = 1e-6
CONVERGED_GRADIENT = 1e-2


class Likelihood(Method):
    """The likelihood fit of a and b. In this package's terms, to first order, ζ = a, β = b and ε = a − b."""

    def __init__(self, context: Context, options: Any) -> None:
        super().__init__(context, options)
        weights, templates = context.footprint.weights, context.templates
        # In a basis of uncorrelated templates the likelihood is nearly round, and the search is short.
        self._whiten = np.linalg.inv(np.linalg.cholesky((templates * weights) @ templates.T))
        self._basis = self._whiten @ templates
        # The noise in a takes true power, which the authors add back to the two-point function.
        projection = Projection.of(context, weights)
        self._bias, self.removal = projection.bias, Removal(templates, projection.filters)

    def null_statistic(self, observation: Observation) -> Floats:
        a, b, _ = self._fit(observation.density)
        return np.array([a - b, b])

    def calibrate(self, statistics: Floats) -> None:
        # The likelihood's own width ignores that neighbouring pixels are correlated.
        self._errors = statistics.std(axis=0, ddof=1)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        templates, mean = self.context.templates, self.context.footprint.mean(observation.density)
        a, b, converged = self._fit(observation.density)
        factor, flags = floored(1 + b @ templates)
        return Correction(
            multiplicative=factor,
            additive=mean * ((1 + a @ templates) / factor - 1),
            active=np.ones(len(a), bool),
            zeta=mean * a,
            epsilon=mean * (a - b),
            beta=b,
            epsilon_error=self._errors[0],
            beta_error=self._errors[1],
            spectrum_bias=self._bias,
            flags=flags if converged else flags | Flag.NOT_CONVERGED,
        )

    def _fit(self, density: Floats) -> tuple[Floats, Floats, bool]:
        """The a and b of greatest likelihood, and whether the search reached them."""
        footprint, basis = self.context.footprint, self._basis
        weights = footprint.weights
        observed = density / footprint.mean(density) - 1
        start = basis @ (weights * observed)
        residual = observed - start @ basis
        scale = np.sqrt(footprint.mean(residual**2))

        def cost(parameters: Floats) -> tuple[float, Floats]:
            """−ln L per pixel, at the best variance of δ, and its gradient."""
            shift, modulation = parameters.reshape(2, -1) @ basis
            # Without a floor the likelihood is infinite wherever a factor and its residual both vanish.
            factor, _ = floored(1 + modulation)
            delta = (residual - scale * shift) / factor
            variance = footprint.mean(delta**2)
            free = factor == 1 + modulation
            slopes = np.array([-scale * delta / variance, free * (1 - delta**2 / variance)])
            value = 0.5 * np.log(variance) + footprint.mean(np.log(factor))
            return value, (slopes * (weights / factor) @ basis.T).ravel()

        limits = {"maxiter": MAX_ITERATIONS, "gtol": GRADIENT_TOLERANCE}
        best = minimize(cost, np.zeros(2 * len(basis)), jac=True, method="L-BFGS-B", options=limits)
        shift, modulation = best.x.reshape(2, -1)
        converged = bool(np.abs(best.jac).max() < CONVERGED_GRADIENT)
        return (start + scale * shift) @ self._whiten, modulation @ self._whiten, converged


METHOD = Likelihood
