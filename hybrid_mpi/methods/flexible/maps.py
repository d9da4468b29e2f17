"""From a fit to the two maps of a correction, and to others that the data allow as well."""

import numpy as np
from scipy.special import expit, logit

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.flexible import forms
from hybrid_mpi.methods.flexible.design import INDEX
from hybrid_mpi.methods.flexible.fit import Fit, bounded
from hybrid_mpi.methods.flexible.residuals import split_maps
from hybrid_mpi.sky.observation import Observation

PLAIN = 0.1  # a response whose other terms have this share of the lines' rms is no longer the paper's
PLAIN_ODDS = 1.5  # ln of the odds for the paper's n̄, given lines alone
DOUBT = 0.1  # the least chance that is left to either n̄ by the form alone


def mean_variance(context: Context) -> float:
    """Of an uncontaminated map's mean over the footprint."""
    footprint, transforms = context.footprint, context.transforms
    window = transforms.power(transforms.analyse(footprint.weights / footprint.pixel_area))
    shot_noise = 1 / (context.mean_count * footprint.coverage.sum()) if context.mean_count else 0
    return float((2 * np.arange(len(window)) + 1) * window @ context.spectrum + shot_noise)


def _separable_mean(context: Context, fit: Fit) -> tuple[float, float]:
    """ln of the mean of a product of one factor a template, each of mean 1; and the other terms' rms."""
    design, footprint = fit.design, context.footprint
    beta = fit.posterior.mean[0] - fit.posterior.mean[1]
    owners = np.array([term[0][0] if len(term) == 1 else INDEX for term in design.terms])
    product = np.ones(footprint.size)
    for index, template in enumerate(context.templates):
        own = np.flatnonzero(owners == index)[1:]
        factor = np.exp(
            (forms.log_factor(beta[index] * template) + beta[own] @ design.columns[own]).clip(-5, 5)
        )
        product *= factor / footprint.mean(factor)
    others = (fit.posterior.mean[0] * (owners == INDEX)).astype(np.float32) @ design.columns + fit.relief
    return float(np.log(footprint.mean(product))), float(others.std())


class Maps:
    """`best` is (multiplicative, additive); `mean` is the corrected map's, the unit of the fit's ε.

    No map tells the divisor's mean. In the paper's model n̄ is the density where every δM is 0, so that mean
    is the product's. For any other response it is 1. The fit's belief in that model weighs the two.
    """

    def __init__(self, context: Context, observation: Observation, fit: Fit, variance: float) -> None:
        footprint = self._footprint = context.footprint
        self._density = observation.density
        self._design, self._posterior = fit.design, fit.posterior
        self._surface = fit.surface
        product, others = _separable_mean(context, fit)
        level = np.log(footprint.mean(self._density / split_maps(fit.logarithms, footprint)[0]))
        chance = np.clip(fit.posterior.forms[forms.PRODUCT], DOUBT, 1 - DOUBT)
        log_odds = PLAIN_ODDS + logit(chance) - (others / max(PLAIN * fit.logarithms[0].std(), 1e-9)) ** 2
        log_odds += (level**2 - (level - product) ** 2) / (2 * variance)
        self._scale = float(np.exp(product * expit(2 * log_odds)))  # a compromise is never right
        self.best = self._maps(fit.logarithms)
        self.mean = self._footprint.mean(self._density / self.best[0])

    def redraw(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        posterior = self._posterior
        draw = rng.integers(len(posterior.draws))
        form = np.eye(len(posterior.forms))[posterior.drawn_forms[draw]]
        logarithms = self._design.logarithms(posterior.draws[draw], form)
        if self._surface is not None:
            logarithms[0] += self._surface.draw(rng)
        return self._maps(bounded(logarithms))

    def _maps(self, logarithms: Floats) -> tuple[Floats, Floats]:
        product, additive = split_maps(logarithms, self._footprint)
        product *= self._scale
        additive *= logarithms[1].any()  # no rounding error where nothing is added
        return product, additive * self._footprint.mean(self._density / product)
