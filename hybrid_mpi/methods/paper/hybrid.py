"""The paper's hybrid method. Its β is biased low, to 2/3 without shot noise."""

from collections.abc import Iterable

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.resources import Demand
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.paper.chain import Chain, ensemble_size, run_chain
from hybrid_mpi.methods.paper.hybrid_options import CHAIN_DIAGNOSTICS, HybridOptions
from hybrid_mpi.methods.paper.variance import FACTOR_FLOOR, Variance
from hybrid_mpi.sky.batch_synthesis import Patches
from hybrid_mpi.sky.contamination import modulation
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.spectra import FIRST_ELL, PseudoSpectra

CONVERGED_GAP = 0.01  # in units of ξ


class Hybrid(Method):
    Options = HybridOptions
    options: HybridOptions
    slow_imports = ("emcee", "numba")
    version = 2
    stored_diagnostics = CHAIN_DIAGNOSTICS

    def __init__(self, context: Context, options: HybridOptions) -> None:
        super().__init__(context, options)
        self.patches = Patches(context.footprint)

    def demand(self, options: HybridOptions, active: int) -> Demand:
        pixels, draws = self.context.footprint.size, options.xi_draws * active
        sky = 0.3 * self.context.transforms.seconds / len(self.patches)
        calibration = options.xi_mocks * (1e-4 + sky + 2e-9 * pixels * active + 3e-8 * draws)
        walkers = ensemble_size(options.walkers, active)
        chain = options.steps * (8e-5 + 2.5e-8 * walkers * (active + 2))
        # emcee keeps every sample with its probability, in arrays that it first allocates twice.
        samples = 8 * options.steps * walkers
        return Demand(calibration + chain, max(samples * (active + 1), 3 * 8 * draws), samples * active)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        regression, templates = self.context.regression, self.context.templates
        density = observation.density

        # Steps 1 and 2.
        active, zeta = regression.detect(density, self.context.n_sigma)
        beta = np.zeros_like(zeta)
        if not active.any():
            return Correction(np.ones_like(density), np.zeros_like(density), active, zeta, zeta, beta)

        # Steps 3 and 4.
        xi, chain = self._minimum_variance(density - zeta @ templates, active, rng)
        beta[active] = chain.best

        # Step 5.
        product = modulation(beta, templates)
        projections = regression.project(density / product)
        epsilon = regression.fit(projections, active & regression.active(projections, self.context.n_sigma))

        flags = Flag.NOT_CONVERGED if chain.gap > CONVERGED_GAP else Flag.NONE
        if min((1 + beta[i] * templates[i]).min() for i in np.flatnonzero(active)) < 2 * FACTOR_FLOOR:
            flags |= Flag.AT_FLOOR
        diagnostics = {"xi2": xi**2, "chain_gap": chain.gap, "chain_acceptance": chain.acceptance}
        return Correction(
            product, epsilon @ templates, active, zeta, epsilon, beta, flags=flags, diagnostics=diagnostics
        )

    def _minimum_variance(
        self, subtracted: Floats, active: Booleans, rng: np.random.Generator
    ) -> tuple[float, Chain]:
        context, options = self.context, self.options
        variance = Variance(context.templates[active], context.footprint.weights)
        # The same map as `additive` ends with, so that the two share its transform.
        mocks = self.patches.mocks(matched_spectrum(subtracted, context.spectra), options.xi_mocks, rng)
        xi = calibrate_xi(mocks, variance, draws=options.xi_draws, rng=rng)
        residual = context.footprint.centre(subtracted)
        return xi, run_chain(variance, residual, xi, walkers=options.walkers, steps=options.steps, rng=rng)


METHOD = Hybrid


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
