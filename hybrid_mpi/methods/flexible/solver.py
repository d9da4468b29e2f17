"""Corrects a map, looks at what is left, offers the terms that might explain it, and fits again."""

from dataclasses import dataclass, replace

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.methods.flexible.averaging import Chain, Likelihood, Posterior, average
from hybrid_mpi.methods.flexible.design import INDEX, Design, first_design, next_design
from hybrid_mpi.methods.flexible.evidence import level_pull, likelihood_of
from hybrid_mpi.methods.flexible.forms import FORM_ODDS
from hybrid_mpi.methods.flexible.priors import Family, Prior
from hybrid_mpi.methods.flexible.residuals import Gauge, Residuals
from hybrid_mpi.methods.flexible.surface import Surface, fit_surface
from hybrid_mpi.methods.flexible.sweep import IDLE
from hybrid_mpi.methods.flexible.terms import Library, Term
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation

MAX_ROUNDS = 14
GROWING_ROUNDS = 9  # later rounds try no new terms
QUICK_SWEEPS = 20
FARTHEST, LONGEST = 0.995, np.array([2.0, 0.7])  # that quantile of a step in each logarithm is at most this
FULL_STEPS = 4  # later rounds go half the way, which ends a see-saw
INTRICATE = 2.5  # with so many bends and products, a surface is tried
AXES = 6
NEW_TERMS = 24
MOST_TERMS = 160  # beside the lines
PROMISING = 2.0  # σ
RETAINED = 0.1  # the probability with which a term stays on offer
SETTLED = 8.0  # the χ², and 1 for each term, of a step after which the map need not be measured again
ADDITIVE_GAIN = 6.0  # in the contrast's χ²
LINKED = 0.4  # the lines' sum may bend once it has this share of the effect's rms
WORSE = 1.15  # a step that raises the variance by this factor is shortened
LIMITS = np.log([[0.02, 50], [0.05, 5]])  # of the (total, additive) factors


@dataclass(frozen=True, eq=False)
class Fit:
    design: Design
    likelihood: Likelihood
    posterior: Posterior
    logarithms: Floats  # (total, additive)
    excess: float
    rounds: int
    settled: bool
    surface: Surface | None = None
    relief: Floats | float = 0.0  # the surface's part of the total logarithm


def bounded(logarithms: Floats) -> Floats:
    """Within the limits, about the median pixel."""
    return (logarithms - np.median(logarithms, axis=1, keepdims=True)).clip(LIMITS[:, :1], LIMITS[:, 1:])


def is_curved(term: Term) -> bool:
    return len(term) > 1 or term[0][1] > 0


def acting_templates(terms: list[Term], chances: Floats, size: int) -> Floats:
    """For each template, the probability of its likeliest term."""
    found = np.zeros(size)
    for term, chance in zip(terms, chances, strict=True):
        for index, _ in term:
            if index != INDEX:
                found[index] = max(found[index], chance)
    return found


class Solver:
    def __init__(self, footprint: Footprint, gauge: Gauge, library: Library) -> None:
        self._footprint, self._gauge, self._library = footprint, gauge, library

    def solve(
        self, observation: Observation, residuals: Residuals, sweeps: int, rng: np.random.Generator
    ) -> Fit:
        """`residuals` are those of the uncorrected map."""
        footprint, library, whitener = self._footprint, self._library, self._gauge.whitener
        size = len(library.templates)
        logarithms: Floats = np.zeros((2, footprint.size))
        acting, elaborate = np.zeros((2, size), bool)
        design, lines, chances = first_design(library), np.zeros((2, size)), FORM_ODDS
        chain = Chain(np.full(size, IDLE))
        for rounds in range(1, MAX_ROUNDS + 1):
            likelihood = likelihood_of(design, logarithms, residuals, whitener)
            prior = self._prior(design, acting, elaborate, float(logarithms[0].std()))
            posterior = average(likelihood, prior, chain, QUICK_SWEEPS, rng)
            posterior, proposed = self._decided(design, posterior, logarithms, residuals)
            step = proposed - logarithms
            reach = np.quantile(np.abs(step), FARTHEST, axis=1)
            settled = rounds > 2 and reach.max() < LONGEST.min() / 2
            settled = settled and self._distance(step, residuals) < SETTLED + posterior.acting.sum()
            if settled or rounds == MAX_ROUNDS:
                break

            before = residuals
            for share in np.array([1, 0.5, 0.2]) / (1 + (rounds > FULL_STEPS)):
                length = share * (LONGEST / np.maximum(reach, LONGEST))[:, None]
                residuals = self._gauge(observation, logarithms + length * step)
                if residuals.excess < WORSE * before.excess:
                    break
            logarithms = logarithms + length * step
            amplitudes = posterior.mean.copy()
            lines = amplitudes[:, :size] = lines + length * (amplitudes[:, :size] - lines)
            chances = chances + share * (posterior.forms - chances)
            acting = acting_templates(design.terms, posterior.acting, size) > 0.5
            curved = [is_curved(term) for term in design.terms]
            elaborate = acting_templates(design.terms, posterior.acting * curved, size) > 0.5
            extras = self._extras(design, posterior, residuals, acting, rounds)
            kinds = dict(zip(design.terms, chain.kinds, strict=True))
            index = lines[0] @ library.templates
            with_link = posterior.acting[:size].sum() > 1.5 and index.std() > LINKED * proposed[0].std()
            design = next_design(library, design, amplitudes, chances, extras, footprint.weights, with_link)
            chain.kinds = np.array([kinds.get(term, IDLE) for term in design.terms])

        posterior = average(likelihood, prior, chain, sweeps, rng)
        posterior, logarithms = self._decided(design, posterior, logarithms, residuals)
        residuals = self._gauge(observation, logarithms)
        fit = Fit(design, likelihood, posterior, logarithms, residuals.excess, rounds, settled)
        return self._with_surface(observation, fit, residuals, rng)

    def _with_surface(
        self, observation: Observation, fit: Fit, residuals: Residuals, rng: np.random.Generator
    ) -> Fit:
        library, terms, posterior = self._library, fit.design.terms, fit.posterior
        if posterior.acting @ [is_curved(term) for term in terms] < INTRICATE:
            return fit
        sizes = acting_templates(
            terms, np.abs(posterior.mean[0]) * (posterior.acting > 0.5), len(library.templates)
        )
        axes = np.argsort(-sizes[: library.shaped])[: min(np.count_nonzero(sizes[: library.shaped]), AXES)]
        if not len(axes):
            return fit
        surface = fit_surface(
            library.templates[axes],
            fit.design.columns[posterior.acting > 0.5],
            residuals,
            self._gauge.whitener,
            rng,
        )
        if surface is None:
            return fit
        relief = surface.best()
        logarithms = bounded(fit.logarithms + np.outer([1, 0], relief))
        excess = self._gauge(observation, logarithms).excess
        return replace(fit, logarithms=logarithms, excess=excess, surface=surface, relief=relief)

    def _decided(
        self, design: Design, posterior: Posterior, current: Floats, residuals: Residuals
    ) -> tuple[Posterior, Floats]:
        """The posterior and its logarithms, with no additive part unless the contrast asks for it."""
        logarithms = design.logarithms(posterior.mean, posterior.forms)
        weights = residuals.mixing[1, 1] * residuals.contrast_gain
        left = residuals.contrast + weights * (
            self._footprint.centre(current[1] - np.outer([0, 1], logarithms[1]))
        )
        without, within = np.square(left).sum(axis=1) - np.square(left @ residuals.nuisances.T).sum(axis=1)
        if without - within < ADDITIVE_GAIN:
            as_multiplicative = residuals.mixing * [[1], [0]]
            posterior = replace(posterior, mean=as_multiplicative @ posterior.mean)
            logarithms = as_multiplicative @ logarithms
        return posterior, bounded(logarithms)

    def _distance(self, step: Floats, residuals: Residuals) -> float:
        """The χ² of a step."""
        level, contrast = residuals.mixing @ (step - (step @ residuals.shares)[:, None])
        level *= residuals.gain
        parts = self._gauge.whitener(
            (level - np.average(level, weights=residuals.trust**2)) * residuals.trust
        )
        total = sum(root**2 * (part @ part) for part, root in zip(parts, residuals.level_roots, strict=True))
        return float(total + np.sum((contrast * residuals.contrast_gain) ** 2))

    def _extras(
        self,
        design: Design,
        posterior: Posterior,
        residuals: Residuals,
        acting: Booleans,
        rounds: int,
    ) -> list[Term]:
        """The terms to offer next, beside the lines."""
        library, size = self._library, len(acting)
        order = np.lexsort((-np.abs(posterior.mean[0]), -posterior.acting.round(1)))
        ranked = [(design.terms[k], posterior.acting[k], k >= size) for k in order]
        ranked = [entry for entry in ranked if entry[0][0][0] != INDEX]
        extras = dict.fromkeys(term for term, chance, extra in ranked if extra and chance > RETAINED)
        if rounds < GROWING_ROUNDS:
            used = [term for term, chance, _ in ranked if chance > 0.5]
            found = library.candidates(level_pull(residuals, self._gauge.whitener), used, acting)
            fresh = [t for t, s in zip(found.terms, found.sigmas, strict=True) if s > PROMISING]
            extras |= dict.fromkeys([term for term in fresh if term not in extras][:NEW_TERMS])
            expected = set(library.expected(acting))
            extras |= dict.fromkeys([t for t in found.terms if t in expected and t not in extras][:NEW_TERMS])
        return list(extras)[:MOST_TERMS]

    def _prior(self, design: Design, acting: Booleans, elaborate: Booleans, effect: float) -> Prior:
        families = [
            Family.LINK if term[0][0] == INDEX else self._library.family(term, acting)
            for term in design.terms
        ]
        orders = [max(shape for _, shape in term) for term in design.terms]
        implied = np.append(elaborate, np.zeros(len(families) - len(elaborate), bool))
        return Prior.of(families, orders, implied, self._library.family_sizes(acting), effect)
