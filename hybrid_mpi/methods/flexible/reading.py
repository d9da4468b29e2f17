"""What a fit says to a reader: its linear part, how well the split is known, and its curves."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.methods.base import Responses
from hybrid_mpi.methods.flexible import forms
from hybrid_mpi.methods.flexible.design import INDEX
from hybrid_mpi.methods.flexible.fit import LIMITS, Fit
from hybrid_mpi.methods.flexible.terms import Library

NEGLIGIBLE = 4.0  # the χ², and 0.1 for each template, of what those that are not active may explain
POINTS = 21


@dataclass(frozen=True, eq=False)
class LinearPart:
    """Zero, with errors of NaN, for the templates that are not `active`."""

    active: Booleans
    epsilon: Floats
    beta: Floats
    epsilon_error: Floats
    beta_error: Floats


def linear_part(fit: Fit, library: Library) -> LinearPart:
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
    return LinearPart(active, added, total - added, *errors)


def _slopes(fit: Fit, library: Library) -> Floats:
    """(column, template): each column's slope against its own template. Bends have none."""
    slopes = np.eye(len(fit.design.terms), len(library.templates))
    for column, ((index, shape), *_) in enumerate(fit.design.terms):
        if shape < 0:
            slopes[column, index] = library.slopes[index, -shape - 1]
    return slopes


def split_significance(fit: Fit) -> float:
    """By how many σ the data alone would tell an additive effect of this size from a multiplicative one."""
    mixing, grams = fit.likelihood.mixing, fit.likelihood.grams
    squares = []
    # The total is the size of the effect, unless its two parts cancel.
    for effect in fit.posterior.mean:
        (total, cross), (_, split) = mixing.T * (grams @ effect @ effect) @ mixing
        squares.append(split - cross**2 / max(total, 1e-300))
    return float(np.sqrt(max(*squares, 0)))


def responses(fit: Fit, library: Library) -> Responses:
    design, posterior = fit.design, fit.posterior
    size = len(library.templates)
    at = np.linspace(library.ends[0], library.ends[1], POINTS, axis=1)

    # (draw, template, point), with δM = 0 as a last point.
    points = np.column_stack([at, np.zeros(size)])
    total, added = (posterior.draws @ _slopes(fit, library)).swapaxes(0, 1)[..., None] * points
    factors = forms.log_factor(added) + forms.log_factor(total - added)
    curves = np.where(posterior.drawn_forms[:, None, None] == forms.EXPONENTIAL, total, factors)
    if design.link is not None:
        curves += list(map(design.link.curve, posterior.draws[:, 0, design.link_columns], total))
    squares: dict[tuple[int, int], Floats] = {}
    scale_dependent: set[int] = set()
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
    change = np.expm1((curves[..., :-1] - curves[..., -1:]).clip(*LIMITS[0]))
    interactions = {pair: float(effect.std()) for pair, effect in sorted(squares.items())}
    return Responses(
        at, change.mean(axis=0), change.std(axis=0), interactions, tuple(sorted(scale_dependent))
    )
