"""Corrects a map, looks at what is left, offers the terms that might explain it, and fits again."""

from dataclasses import dataclass, replace

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.methods.flexible.averaging import GibbsState, TermLikelihood, TermPosterior, average
from hybrid_mpi.methods.flexible.design import FORM_ODDS, INDEX, Design, first_design, next_design
from hybrid_mpi.methods.flexible.gibbs import IDLE
from hybrid_mpi.methods.flexible.likelihood import level_pull, likelihood_of, step_distance
from hybrid_mpi.methods.flexible.priors import Family, Prior
from hybrid_mpi.methods.flexible.residuals import LevelResiduals, MapResiduals, ResidualEstimator
from hybrid_mpi.methods.flexible.surface import Surface, fit_surface
from hybrid_mpi.methods.flexible.terms import Term, TermLibrary
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation

LIMITS = np.log([[0.02, 50], [0.05, 5]])  # of the (total, additive) factors, over the median pixel's


@dataclass(frozen=True, eq=False)
class ResponseFit:
    design: Design
    likelihood: TermLikelihood
    posterior: TermPosterior
    logarithms: Floats  # (total, additive)
    excess: float  # the corrected map's variance over that of the mocks
    rounds: int
    settled: bool
    surface: Surface | None = None
    surface_map: Floats | float = 0.0  # the surface's part of the total logarithm


def bounded(logarithms: Floats) -> Floats:
    return (logarithms - np.median(logarithms, axis=1, keepdims=True)).clip(LIMITS[:, :1], LIMITS[:, 1:])


NEW_TERMS = 24  # in a round, of those that the residuals point to, and again of those that are expected
MOST_TERMS = 160  # beside the lines
PROMISING = 2.0  # σ
RETAINED = 0.1  # the probability with which a term stays on offer


@dataclass(frozen=True, eq=False)
class ActingTemplates:
    """The templates that more probably act than not: at all, and in a bend or a product."""

    acting: Booleans
    elaborate: Booleans

    @classmethod
    def of(cls, design: Design, chances: Floats) -> "ActingTemplates":
        return cls(design.by_template(chances) > 0.5, design.by_template(chances * design.curved) > 0.5)


def further_terms(
    library: TermLibrary, design: Design, posterior: TermPosterior, pull: Floats | None
) -> list[Term]:
    """The terms to offer beside the lines. Without the residuals' `pull`, none of them is new."""
    order = np.lexsort((-np.abs(posterior.mean[0]), -posterior.acting.round(1)))
    chances = {design.terms[k]: posterior.acting[k] for k in order if design.terms[k][0][0] != INDEX}
    lines = set(design.terms[: len(library.templates)])
    terms = [term for term, chance in chances.items() if chance > RETAINED and term not in lines]
    if pull is not None:
        acting = ActingTemplates.of(design, posterior.acting).acting
        sigmas = library.candidates(pull, [term for term in chances if chances[term] > 0.5], acting)
        for wanted in ({term for term in sigmas if sigmas[term] > PROMISING}, library.expected(acting)):
            terms += [term for term in sigmas if term in wanted and term not in terms][:NEW_TERMS]
    return terms[:MOST_TERMS]


def prior_for(library: TermLibrary, design: Design, roles: ActingTemplates, effect: float) -> Prior:
    terms, acting = design.terms, roles.acting
    families = [Family.LINK if term[0][0] == INDEX else library.family(term, acting) for term in terms]
    orders = [max(shape for _, shape in term) for term in terms]
    implied = np.append(roles.elaborate, np.zeros(len(terms) - len(acting), bool))
    return Prior.of(families, orders, implied, library.family_sizes(acting), effect)


FEWEST_ROUNDS, MAX_ROUNDS = 3, 14
GROWING_ROUNDS = 9  # later rounds try no new terms
FULL_STEPS = 4  # later rounds go half the way, which ends a see-saw
QUICK_SWEEPS = 20
FARTHEST, LONGEST = 0.995, np.array([2.0, 0.7])  # that quantile of a step in each logarithm is at most this
WORSE = 1.15  # a step that raises the variance by this factor is shortened
SETTLED = 8.0  # the χ², and 1 for each term, of a step after which the map need not be measured again
ADDITIVE_GAIN = 6.0  # in the contrast's χ², below which the whole effect is divided out
LINKED = 0.4  # the lines' sum may bend once it has this share of the effect's rms
INTRICATE = 2.5  # with so many bends and products, a surface is tried
AXES = 6  # the most templates on which it depends


class ResponseSolver:
    def __init__(self, footprint: Footprint, estimator: ResidualEstimator, library: TermLibrary) -> None:
        self._footprint, self._estimator, self._library = footprint, estimator, library

    def solve(
        self, observation: Observation, residuals: MapResiduals, sweeps: int, rng: np.random.Generator
    ) -> ResponseFit:
        """`residuals` are those of the uncorrected map."""
        footprint, library, whitener = self._footprint, self._library, self._estimator.whitener
        size = len(library.templates)
        logarithms: Floats = np.zeros((2, footprint.size))
        design, lines, chances = first_design(library), np.zeros((2, size)), FORM_ODDS
        chain, roles = GibbsState(np.full(size, IDLE)), ActingTemplates.of(design, np.zeros(size))
        for rounds in range(1, MAX_ROUNDS + 1):
            likelihood = likelihood_of(design, logarithms, residuals, whitener)
            prior = prior_for(library, design, roles, float(logarithms[0].std()))
            posterior = average(likelihood, prior, chain, QUICK_SWEEPS, rng)
            posterior, proposed = self._decided(design, posterior, logarithms, residuals)
            step = proposed - logarithms
            reach = np.quantile(np.abs(step), FARTHEST, axis=1)
            settled = rounds >= FEWEST_ROUNDS and reach.max() < LONGEST.min() / 2
            settled = settled and step_distance(step, residuals, whitener) < SETTLED + posterior.acting.sum()
            if settled or rounds == MAX_ROUNDS:
                break

            before = residuals
            for share in np.array([1, 0.5, 0.2]) / (1 + (rounds > FULL_STEPS)):
                length = share * (LONGEST / np.maximum(reach, LONGEST))[:, None]
                residuals = self._estimator(observation, logarithms + length * step)
                if residuals.excess < WORSE * before.excess:
                    break
            logarithms = logarithms + length * step
            amplitudes = posterior.mean.copy()
            lines = amplitudes[:, :size] = lines + length * (amplitudes[:, :size] - lines)
            chances = chances + share * (posterior.forms - chances)

            roles = ActingTemplates.of(design, posterior.acting)
            pull = level_pull(residuals, whitener) if rounds < GROWING_ROUNDS else None
            extras = further_terms(library, design, posterior, pull)
            kinds = dict(zip(design.terms, chain.kinds, strict=True))
            index = lines[0] @ library.templates
            with_link = posterior.acting[:size].sum() > 1.5 and index.std() > LINKED * proposed[0].std()
            design = next_design(library, design, amplitudes, chances, extras, footprint.weights, with_link)
            chain.kinds = np.array([kinds.get(term, IDLE) for term in design.terms])

        posterior = average(likelihood, prior, chain, sweeps, rng)
        posterior, logarithms = self._decided(design, posterior, logarithms, residuals)
        left = self._estimator.levels(observation, logarithms)
        fit = ResponseFit(design, likelihood, posterior, logarithms, left.excess, rounds, settled)
        return self._with_surface(observation, fit, left, rng)

    def _with_surface(
        self, observation: Observation, fit: ResponseFit, residuals: LevelResiduals, rng: np.random.Generator
    ) -> ResponseFit:
        library, design, posterior = self._library, fit.design, fit.posterior
        used = posterior.acting > 0.5
        sizes = design.by_template(np.abs(posterior.mean[0]) * used)[: library.shaped]
        axes = np.argsort(-sizes)[: min(np.count_nonzero(sizes), AXES)]
        if posterior.acting @ design.curved < INTRICATE or not len(axes):
            return fit
        whitener = self._estimator.whitener
        surface = fit_surface(library.templates[axes], design.columns[used], residuals, whitener, rng)
        if surface is None:
            return fit
        surface_map = surface.best()
        logarithms = bounded(fit.logarithms + np.outer([1, 0], surface_map))
        excess = self._estimator.levels(observation, logarithms).excess
        return replace(fit, logarithms=logarithms, excess=excess, surface=surface, surface_map=surface_map)

    def _decided(
        self, design: Design, posterior: TermPosterior, current: Floats, residuals: MapResiduals
    ) -> tuple[TermPosterior, Floats]:
        """The posterior and its logarithms, with no additive part unless the contrast asks for it."""
        logarithms = design.logarithms(posterior.mean, posterior.forms)
        weights = residuals.mixing[1, 1] * residuals.contrast_gain
        undone = self._footprint.centre(current[1] - np.outer([0, 1], logarithms[1]))
        left = residuals.contrast + weights * undone
        without, within = np.square(left).sum(axis=1) - np.square(left @ residuals.nuisances.T).sum(axis=1)
        if without - within < ADDITIVE_GAIN:
            as_multiplicative = residuals.mixing * [[1], [0]]
            posterior = replace(posterior, mean=as_multiplicative @ posterior.mean)
            logarithms = as_multiplicative @ logarithms
        return posterior, bounded(logarithms)
