"""What a fit gives its user: the maps of the correction, its linear part and its response curves."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from hybrid_mpi.common.arrays import Booleans, Floats, blocks
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.methods.base import Context, Responses
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.design import EXPONENTIAL, INDEX, PRODUCT, log_factor
from hybrid_mpi.methods.flexible.residuals import split_maps
from hybrid_mpi.methods.flexible.resolution import Refinement
from hybrid_mpi.methods.flexible.solver import ResponseFit, bounded
from hybrid_mpi.methods.flexible.terms import TermLibrary
from hybrid_mpi.sky.footprint import Footprint

ROUNDING = 1e-6
DOUBT = 0.1  # the least chance that is left to either n̄ by the form alone


def mean_variance(context: Context) -> float:
    """Return the variance of an uncontaminated map's mean over the footprint."""
    footprint, transforms = context.footprint, context.transforms
    window = transforms.power(transforms.analyse(footprint.weights / footprint.pixel_area))
    shot_noise = 1 / (context.mean_count * footprint.coverage.sum()) if context.mean_count else 0
    return float((2 * np.arange(len(window)) + 1) * window @ context.spectrum + shot_noise)


def _separable_mean(context: Context, fit: ResponseFit) -> tuple[float, float]:
    """ln of the mean of a product of one factor a template, each of mean 1; and the other terms' rms."""
    design, footprint = fit.design, context.footprint
    beta = fit.posterior.mean[0] - fit.posterior.mean[1]
    owners = np.array([term[0][0] if len(term) == 1 else INDEX for term in design.terms])
    product = np.ones(footprint.size)
    for index, template in enumerate(context.templates):
        own = np.flatnonzero(owners == index)[1:]
        factor = np.exp((log_factor(beta[index] * template) + beta[own] @ design.columns[own]).clip(-5, 5))
        product *= factor / footprint.mean(factor)
    others = (fit.posterior.mean[0] * (owners == INDEX)).astype(np.float32) @ design.columns + fit.surface_map
    return float(np.log(footprint.mean(product))), float(others.std())


class CorrectionMaps:
    """The correction that a fit gives, as maps.

    `best` is (multiplicative, additive); `mean` is the corrected map's, the unit of the fit's ε; and
    `flags` tell of a limit that it reaches.

    No map tells the divisor's mean. In the paper's model n̄ is the density where every δM is 0, so that mean
    is the product's. For any other response it is 1. The fit's belief in that model weighs the two.
    """

    def __init__(
        self,
        context: Context,
        fit: ResponseFit,
        variance: float,
        footprint: Footprint,
        density: Floats,
        seen: Floats,
        refinement: Refinement | None,
    ) -> None:
        """`context` and `seen` are the fit's. A `refinement` takes it to the `footprint` of `density`."""
        self._footprint, self._refinement, self._fitted = footprint, refinement, (context.footprint, seen)
        self._design, self._posterior, self._surfaces = fit.design, fit.posterior, fit.surfaces
        product, others = _separable_mean(context, fit)
        product += refinement.mean if refinement else 0
        logarithms = self._refined(fit.logarithms)
        floor = (logarithms.min(axis=1) < tuning.LIMITS[:, 0] + ROUNDING).any()
        ceiling = (logarithms.max(axis=1) > tuning.LIMITS[:, 1] - ROUNDING).any()
        self.flags = Flag(int(floor) * Flag.AT_FLOOR | int(ceiling) * Flag.AT_CEILING)
        multiplicative, additive = split_maps(logarithms, footprint, in_place=refinement is not None)
        parts = blocks(len(density))  # a large map's whole quotient would raise the peak of memory
        level = sum(float(footprint.weights[x] @ (density[x] / multiplicative[x])) for x in parts)
        chance = np.clip(fit.posterior.forms[PRODUCT], DOUBT, 1 - DOUBT)
        log_odds = (
            tuning.PLAIN_ODDS
            + logit(chance)
            - (others / max(tuning.PLAIN * fit.logarithms[0].std(), 1e-9)) ** 2
        )
        log_odds += (np.log(level) ** 2 - (np.log(level) - product) ** 2) / (2 * variance)
        self._scale = float(np.exp(product * expit(2 * log_odds)))  # a compromise is never right
        self.mean = level / self._scale
        multiplicative *= self._scale
        additive *= self.mean
        self.best = multiplicative, additive
        self._unit = self.mean / self._level(fit.logarithms)

    def _level(self, logarithms: Floats) -> float:
        """The corrected map's mean, but for a factor. The fitted map serves, so the pixels are not kept."""
        footprint, seen = self._fitted
        return footprint.mean(seen / split_maps(logarithms, footprint)[0])

    def _refined(self, logarithms: Floats) -> Floats:
        return self._refinement(logarithms) if self._refinement else logarithms

    def redraw(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        posterior = self._posterior
        draw = rng.integers(len(posterior.draws))
        form = np.eye(len(posterior.forms))[posterior.drawn_forms[draw]]
        logarithms = self._design.logarithms(posterior.draws[draw], form)
        for surface in self._surfaces:
            logarithms[0] += surface.draw(rng)
        product, additive = split_maps(self._refined(logarithms := bounded(logarithms)), self._footprint)
        product *= self._scale
        additive *= self._unit * self._level(logarithms)
        return product, additive


NEGLIGIBLE = 4.0  # the χ², and 0.1 for each template, of what those that are not active may explain
POINTS = 21


class LinearPart(NamedTuple):
    """Zero, with errors of NaN, for the templates that are not `active`."""

    active: Booleans
    epsilon: Floats
    beta: Floats
    epsilon_error: Floats
    beta_error: Floats


def linear_part(fit: ResponseFit, library: TermLibrary) -> LinearPart:
    posterior, size = fit.posterior, len(library.templates)
    chances = fit.design.by_template(posterior.acting)
    owners = np.array([term[0][0] for term in fit.design.terms])
    # Near copies of one template share its probability, so that none of them need reach a half.
    active = chances > 0.5
    for index in np.argsort(-chances)[active.sum() :]:
        left_out = posterior.mean * np.isin(owners, np.flatnonzero(~active))
        if active.any() and fit.likelihood.distance(left_out) < NEGLIGIBLE + 0.1 * size:
            break
        active[index] = True
    slopes = _slopes(fit, library)
    total, added = posterior.mean @ slopes * active
    draws = posterior.draws @ slopes
    errors = np.where(active, [draws[:, 1].std(axis=0), (draws[:, 0] - draws[:, 1]).std(axis=0)], np.nan)
    beta = total - added
    if fit.fine:  # a template may act within the cells alone
        slope, error = fit.fine.lines(posterior)
        alone = abs(slope) > 2 * abs(total)
        active[fit.fine.templates] = True
        beta, errors = (
            np.where(alone, beta + slope, beta),
            np.where(active & (alone | np.isnan(errors)), error, errors),
        )
    return LinearPart(active, added, beta, *errors)


def _slopes(fit: ResponseFit, library: TermLibrary) -> Floats:
    """(column, template): each column's slope against its own template. Bends have none."""
    slopes = np.eye(len(fit.design.terms), len(library.templates))
    for column, ((index, shape), *_) in enumerate(fit.design.terms):
        if shape < 0:
            slopes[column, index] = library.slopes[index, -shape - 1]
    return slopes


def split_significance(fit: ResponseFit) -> float:
    """By how many σ the data alone would tell an additive effect of this size from a multiplicative one."""
    mixing, grams = fit.likelihood.mixing, fit.likelihood.grams
    squares = []
    # The total is the size of the effect, unless its two parts cancel.
    for effect in fit.posterior.mean:
        (total, cross), (_, split) = mixing.T * (grams @ effect @ effect) @ mixing
        squares.append(split - cross**2 / max(total, 1e-300))
    return float(np.sqrt(max(*squares, 0)))


def responses(fit: ResponseFit, library: TermLibrary) -> Responses:
    design, posterior = fit.design, fit.posterior
    size = len(library.templates)
    at = np.linspace(library.ends[0], library.ends[1], POINTS, axis=1)

    # (draw, template, point), with δM = 0 as a last point.
    points = np.column_stack([at, np.zeros(size)])
    total, added = (posterior.draws @ _slopes(fit, library)).swapaxes(0, 1)[..., None] * points
    factors = log_factor(added) + log_factor(total - added)
    curves = np.where(posterior.drawn_forms[:, None, None] == EXPONENTIAL, total, factors)
    if design.link is not None:
        curves += list(map(design.link.curve, posterior.draws[:, 0, design.link_columns], total))
    squares: dict[tuple[int, int], Floats] = {}
    scale_dependent = set(fit.fine.templates if fit.fine else ())
    for column, term in enumerate(design.terms):
        (index, shape), likely = term[0], posterior.acting[column] > 0.5
        if len(term) > 1 and likely:
            effect = posterior.mean[0, column] * design.columns[column]
            for pair in [(a, b) for a, _ in term for b, _ in term if a < b]:
                squares[pair] = squares.get(pair, 0.0) + effect
        elif shape < 0 and likely:
            scale_dependent.add(index)
        elif len(term) == 1 and shape > 0 and index != INDEX:
            bends = library.bends[index]
            curve = np.interp(points[index], bends.grid, bends.curves[shape - 1])
            curves[:, index] += np.outer(posterior.draws[:, 0, column], curve)
    change = np.expm1((curves[..., :-1] - curves[..., -1:]).clip(*tuning.LIMITS[0]))
    interactions = {pair: float(effect.std()) for pair, effect in sorted(squares.items())}
    return Responses(
        at, change.mean(axis=0), change.std(axis=0), interactions, tuple(sorted(scale_dependent))
    )
