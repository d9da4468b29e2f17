"""Corrects a map, looks at what is left, offers the terms that might explain it, and fits again."""

from dataclasses import replace

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.flexible.averaging import Chain, Posterior, average
from hybrid_mpi.methods.flexible.design import Design, first_design, next_design
from hybrid_mpi.methods.flexible.evidence import level_pull, likelihood_of, step_distance
from hybrid_mpi.methods.flexible.fit import Fit, bounded
from hybrid_mpi.methods.flexible.forms import FORM_ODDS
from hybrid_mpi.methods.flexible.offers import Roles, further_terms, prior_for
from hybrid_mpi.methods.flexible.residuals import Gauge, Levels, Residuals
from hybrid_mpi.methods.flexible.surface import fit_surface
from hybrid_mpi.methods.flexible.sweep import IDLE
from hybrid_mpi.methods.flexible.terms import Library
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation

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
        design, lines, chances = first_design(library), np.zeros((2, size)), FORM_ODDS
        chain, roles = Chain(np.full(size, IDLE)), Roles.of(design, np.zeros(size))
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
                residuals = self._gauge(observation, logarithms + length * step)
                if residuals.excess < WORSE * before.excess:
                    break
            logarithms = logarithms + length * step
            amplitudes = posterior.mean.copy()
            lines = amplitudes[:, :size] = lines + length * (amplitudes[:, :size] - lines)
            chances = chances + share * (posterior.forms - chances)

            roles = Roles.of(design, posterior.acting)
            pull = level_pull(residuals, whitener) if rounds < GROWING_ROUNDS else None
            extras = further_terms(library, design, posterior, pull)
            kinds = dict(zip(design.terms, chain.kinds, strict=True))
            index = lines[0] @ library.templates
            with_link = posterior.acting[:size].sum() > 1.5 and index.std() > LINKED * proposed[0].std()
            design = next_design(library, design, amplitudes, chances, extras, footprint.weights, with_link)
            chain.kinds = np.array([kinds.get(term, IDLE) for term in design.terms])

        posterior = average(likelihood, prior, chain, sweeps, rng)
        posterior, logarithms = self._decided(design, posterior, logarithms, residuals)
        left = self._gauge.levels(observation, logarithms)
        fit = Fit(design, likelihood, posterior, logarithms, left.excess, rounds, settled)
        return self._with_surface(observation, fit, left, rng)

    def _with_surface(
        self, observation: Observation, fit: Fit, residuals: Levels, rng: np.random.Generator
    ) -> Fit:
        library, design, posterior = self._library, fit.design, fit.posterior
        used = posterior.acting > 0.5
        sizes = design.by_template(np.abs(posterior.mean[0]) * used)[: library.shaped]
        axes = np.argsort(-sizes)[: min(np.count_nonzero(sizes), AXES)]
        if posterior.acting @ design.curved < INTRICATE or not len(axes):
            return fit
        whitener = self._gauge.whitener
        surface = fit_surface(library.templates[axes], design.columns[used], residuals, whitener, rng)
        if surface is None:
            return fit
        relief = surface.best()
        logarithms = bounded(fit.logarithms + np.outer([1, 0], relief))
        excess = self._gauge.levels(observation, logarithms).excess
        return replace(fit, logarithms=logarithms, excess=excess, surface=surface, relief=relief)

    def _decided(
        self, design: Design, posterior: Posterior, current: Floats, residuals: Residuals
    ) -> tuple[Posterior, Floats]:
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
