"""The average over which terms act, how they act, and in which form the lines combine."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.methods.flexible.forms import FORM_ODDS
from hybrid_mpi.methods.flexible.priors import EXPECTED, SIZE_WIDTH, Family, Prior
from hybrid_mpi.methods.flexible.sweep import ADDITIVE, FREE, MULTIPLICATIVE, sweep

BURN_IN = 0.2
SAME_SHARE = 0.15  # additive shares that differ by less count as one
# The chances that the terms which act alike are purely multiplicative, purely additive, or anything else.
SHARED_CHANCES = np.array([0.6, 0.15, 0.25])
SIZE_GRID = np.linspace(-3.5, 2.5, 41) * SIZE_WIDTH


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of x = `mixing` @ (total, additive) amplitudes, under form f, for the level (0) and the contrast (1):

    ln L = `constants`[f] + Σₛ `pulls`[f, s]·xₛ − xₛ·`grams`[s]·xₛ/2.
    """

    grams: Floats
    pulls: Floats
    constants: Floats
    mixing: Floats

    def distance(self, amplitudes: Floats) -> float:
        """The χ² of a change in the amplitudes."""
        mixed = self.mixing @ amplitudes
        return float(np.einsum("si,sij,sj", mixed, self.grams, mixed))


@dataclass(eq=False)
class Chain:
    """Where the sampler stands. An amplitude of the SHARED kind is (β, ε) ∝ (cos `angle`, sin `angle`)."""

    kinds: Integers
    angle: float = 0.0
    log_sizes: Floats = field(default_factory=lambda: np.zeros(len(Family)))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Amplitudes are (total, additive) by column: of ln(expected density) and of ln(1 + additive map)."""

    mean: Floats
    acting: Floats  # each column's probability
    forms: Floats  # each form's
    draws: Floats  # (draw, 2, column)
    drawn_forms: Integers


class _Model:
    """The amplitudes' normal posterior, once the kinds are given."""

    def __init__(self, likelihood: Likelihood, kinds: Integers, angle: float, variances: Floats) -> None:
        self.directions = np.array([[0, 0], _direction(angle), [1, 0], [1, 1]])
        self.loadings = self.directions @ likelihood.mixing.T
        acting, free = np.flatnonzero(kinds), np.flatnonzero(kinds == FREE)
        self.columns = columns = np.concatenate([acting, free])
        self.kinds = np.concatenate([np.minimum(kinds[acting], ADDITIVE), np.full(len(free), MULTIPLICATIVE)])
        self.loads = loads = self.loadings[self.kinds].T
        grams = likelihood.grams[:, columns][:, :, columns]
        precision = (grams * loads[:, :, None] * loads[:, None, :]).sum(axis=0)
        precision.flat[:: len(columns) + 1] += 1 / variances[columns]
        self.root = dtrtri(dpotrf(precision, lower=1)[0], lower=1)[0] if len(columns) else precision
        self.white = (likelihood.pulls[:, :, columns] * loads).sum(axis=1) @ self.root.T
        evidences = likelihood.constants + np.log(FORM_ODDS) + np.square(self.white).sum(axis=1) / 2
        total = np.logaddexp.reduce(evidences)
        self.forms = np.exp(evidences - total)
        self.evidence = total + np.log(self.root.diagonal() / np.sqrt(variances[columns])).sum()

    def amplitudes(self, values: Floats, size: int) -> Floats:
        return np.array([np.bincount(self.columns, values * d, size) for d in self.directions[self.kinds].T])


def average(
    likelihood: Likelihood, prior: Prior, chain: Chain, sweeps: int, rng: np.random.Generator
) -> Posterior:
    """Moves `chain` on by so many `sweeps`."""
    size, skipped = len(chain.kinds), int(BURN_IN * sweeps)
    atoms, covariance = np.empty((4, 2 * size)), np.empty((2 * size, 2 * size))
    means, draws = np.empty((2, sweeps, 2, size))
    acting, forms, drawn = np.zeros((sweeps, size)), np.empty((sweeps, len(FORM_ODDS))), np.empty(sweeps, int)
    for step in range(sweeps):
        variances = ((prior.typical * np.exp(chain.log_sizes))[prior.families] * prior.sizes) ** 2
        model = _Model(likelihood, chain.kinds, chain.angle, variances)
        if (angle := _propose(chain.angle, rng)) != chain.angle:
            other = _Model(likelihood, chain.kinds, angle, variances)
            if other.evidence - model.evidence > np.log(rng.random()):
                model, chain.angle = other, angle
        count = len(model.columns)
        forms[step] = model.forms
        drawn[step] = form = _choose(model.forms, rng)
        means[step] = model.amplitudes(model.forms @ model.white @ model.root, size)
        values = (model.white[form] + rng.standard_normal(count)) @ model.root
        draws[step] = model.amplitudes(values, size)

        # The sizes are drawn given the amplitudes, and the kinds given the sizes.
        chain.log_sizes = _draw_sizes(prior, model.columns, values, rng)
        variances = ((prior.typical * np.exp(chain.log_sizes))[prior.families] * prior.sizes) ** 2
        model = _Model(likelihood, chain.kinds, chain.angle, variances)
        atoms[:, :count] = model.columns, *model.loads, model.white[form] @ model.root
        covariance[:count, :count] = model.root.T @ model.root
        sweep(
            likelihood.grams,
            likelihood.pulls[form],
            model.loadings,
            variances,
            prior.families,
            prior.odds,
            EXPECTED,
            prior.idle,
            chain.kinds,
            atoms,
            covariance,
            count,
            rng.random(size),
            acting[step],
        )
    kept = slice(skipped, None)
    typical = _typical(means[kept], likelihood)
    mean, form_chances = (values[kept][typical].mean(axis=0) for values in (means, forms))
    return Posterior(mean, acting[kept].mean(axis=0), form_chances, draws[kept], drawn[kept])


def _direction(angle: float) -> tuple[float, float]:
    """(β + ε, ε), with the largest of β, ε and their sum at ±1: sharing an effect out keeps its size."""
    beta, epsilon = math.cos(angle), math.sin(angle)
    largest = max(abs(beta), abs(epsilon), abs(beta + epsilon))
    return (beta + epsilon) / largest, epsilon / largest


def _typical(means: Floats, likelihood: Likelihood) -> Booleans:
    """The sweeps whose additive share is nearest the median.

    Between "all multiplicative" and "all additive", the mean would be a compromise that is never right.
    """
    weighted = means[:, 0] @ likelihood.grams[0]
    total, added = np.einsum("sk,spk->ps", weighted, means)
    shares = added / np.maximum(total, 1e-300)
    apart = np.abs(shares - np.median(shares))
    return apart <= max(np.median(apart), SAME_SHARE)


def _choose(chances: Floats, rng: np.random.Generator) -> int:
    return int(np.count_nonzero(np.cumsum(chances)[:-1] < rng.random()))


def _propose(angle: float, rng: np.random.Generator) -> float:
    """A draw from the prior, or a step within its smooth part: either way the evidence alone decides."""
    if rng.random() < 0.5:
        return (0.0, np.pi / 2, rng.uniform(0, np.pi))[_choose(SHARED_CHANCES, rng)]
    return angle if angle in (0.0, np.pi / 2) else angle + rng.uniform(-1, 1) ** 3 / 2


def _draw_sizes(prior: Prior, columns: Integers, values: Floats, rng: np.random.Generator) -> Floats:
    families = prior.families[columns]
    squares = np.bincount(families, (values / prior.sizes[columns]) ** 2, len(Family)) / prior.typical**2
    counts = np.bincount(families, minlength=len(Family))
    log_chances = -np.outer(squares, np.exp(-2 * SIZE_GRID)) / 2 - np.outer(counts, SIZE_GRID)
    log_chances += rng.gumbel(size=log_chances.shape) - (SIZE_GRID / SIZE_WIDTH) ** 2 / 2
    return SIZE_GRID[log_chances.argmax(axis=1)]
