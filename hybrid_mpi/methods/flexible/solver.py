"""Corrects a map, looks at what is left, offers the terms that might explain it, and fits again."""

from dataclasses import dataclass, replace

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.averaging import GibbsState, TermLikelihood, TermPosterior, average
from hybrid_mpi.methods.flexible.design import EXPONENTIAL, INDEX, PRODUCT, Design, first_design, next_design
from hybrid_mpi.methods.flexible.gibbs import IDLE
from hybrid_mpi.methods.flexible.likelihood import level_pull, likelihood_of, step_distance
from hybrid_mpi.methods.flexible.pixel_fit import FineTerms, PixelPass
from hybrid_mpi.methods.flexible.priors import Family, Prior
from hybrid_mpi.methods.flexible.residuals import LevelResiduals, MapResiduals, ResidualEstimator
from hybrid_mpi.methods.flexible.surface import Surface, fit_surface
from hybrid_mpi.methods.flexible.terms import Term, TermLibrary
from hybrid_mpi.methods.flexible.within_cells import CellRegression
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation


@dataclass(frozen=True, eq=False)
class ResponseFit:
    design: Design
    likelihood: TermLikelihood
    posterior: TermPosterior
    logarithms: Floats  # (total, additive)
    excess: float  # the corrected map's variance over that of the mocks
    rounds: int
    settled: bool
    fine: FineTerms | None = None  # if the map was one of cells, in which some template varies
    surfaces: tuple[Surface, ...] = ()
    surface_map: Floats | float = 0.0  # the surfaces' part of the total logarithm


def bounded(logarithms: Floats) -> Floats:
    return (logarithms - np.median(logarithms, axis=1, keepdims=True)).clip(
        tuning.LIMITS[:, :1], tuning.LIMITS[:, 1:]
    )


MOST_TERMS = 160  # beside the lines


def acting_templates(design: Design, posterior: TermPosterior) -> Booleans:
    """The templates that more probably act than not."""
    return design.by_template(posterior.acting) > 0.5


def further_terms(
    library: TermLibrary, design: Design, posterior: TermPosterior, pull: Floats | None
) -> list[Term]:
    """The terms to offer beside the lines. Without the residuals' `pull`, none of them is new."""
    order = np.lexsort((-np.abs(posterior.mean[0]), -posterior.acting.round(1)))
    chances = {design.terms[k]: posterior.acting[k] for k in order if design.terms[k][0][0] != INDEX}
    lines = set(design.terms[: len(library.templates)])
    terms = [term for term, chance in chances.items() if chance > tuning.RETAINED and term not in lines]
    if pull is not None:
        acting = acting_templates(design, posterior)
        sigmas = library.candidates(pull, [term for term in chances if chances[term] > 0.5], acting)
        for wanted in (
            {term for term in sigmas if sigmas[term] > tuning.PROMISING},
            library.expected(acting),
        ):
            terms += [term for term in sigmas if term in wanted and term not in terms][: tuning.NEW_TERMS]
    return terms[:MOST_TERMS]


def bent_on_pixels(
    earlier: list[int], design: Design, posterior: TermPosterior, fine: FineTerms | None
) -> list[int]:
    """The templates whose every bend is offered, since pixels may show what the means of cells do not."""
    sizes = design.by_template(np.abs(posterior.mean[0])) * acting_templates(design, posterior)
    acting = np.argsort(-sizes)[: np.count_nonzero(sizes)].tolist()
    return list(dict.fromkeys([*earlier, *acting, *(fine.templates if fine else ())]))[: tuning.MOST_BENT]


def reaches_knee(posterior: TermPosterior, library: TermLibrary) -> bool:
    """Whether a factor 1 + β δM all but vanishes in some pixel, which the means of cells would never show."""
    total, added = posterior.mean[:, : len(library.templates)]
    return bool(np.min(1 + (total - added) * library.extremes) < tuning.KNEE)


def prior_for(library: TermLibrary, design: Design, acting: Booleans, effect: float) -> Prior:
    terms = design.terms
    families = [Family.LINK if term[0][0] == INDEX else library.family(term, acting) for term in terms]
    orders = [max(shape for _, shape in term) for term in terms]
    return Prior.of(families, orders, library.family_sizes(acting), effect)


class ResponseSolver:
    """Fits the response. With `paper_model` it fits lines alone, as a product, and keeps their split."""

    def __init__(
        self,
        footprint: Footprint,
        estimator: ResidualEstimator,
        library: TermLibrary,
        paper_model: bool = False,
    ) -> None:
        self._footprint, self._estimator, self._library = footprint, estimator, library
        self._paper_model = paper_model
        self._form_odds = np.eye(len(tuning.FORM_ODDS))[PRODUCT] if paper_model else tuning.FORM_ODDS

    def solve(
        self,
        observation: Observation,
        residuals: MapResiduals,
        sweeps: int,
        rng: np.random.Generator,
        held: float | None = None,
        pixels: CellRegression | None = None,
    ) -> ResponseFit:
        """Fit the response of one map.

        `residuals` are those of the uncorrected map. The effect's additive share may be `held`. If the map
        is one of cells, the last rounds look at their `pixels`.
        """
        footprint, library, whitener = self._footprint, self._library, self._estimator.whitener
        size = len(library.templates)
        logarithms: Floats = np.zeros((2, footprint.size))
        design, lines, chances = first_design(library), np.zeros((2, size)), self._form_odds
        chain, acting = GibbsState(np.full(size, IDLE)), np.zeros(size, bool)
        factor, odds = 1.0, self._form_odds
        seen, fine, bent = None, None, list[int]()
        for rounds in range(1, tuning.MAX_ROUNDS + 1):
            residuals = replace(residuals, mixing=residuals.mixing * [[1], [factor]])
            if seen:
                residuals = seen.added_to(residuals, logarithms)
            likelihood = likelihood_of(design, logarithms, residuals, whitener, odds)
            prior = prior_for(library, design, acting, float(logarithms[0].std()))
            if seen:
                likelihood = (fine := FineTerms(seen, likelihood, prior)).likelihood
            posterior = average(likelihood, prior, chain, tuning.QUICK_SWEEPS, rng)
            posterior, proposed = self._decided(design, posterior, logarithms, residuals, held)
            step = proposed - logarithms
            reach = np.quantile(np.abs(step), tuning.FARTHEST, axis=1)
            settled = (
                rounds >= tuning.FEWEST_ROUNDS - self._paper_model and reach.max() < tuning.LONGEST.min() / 2
            )
            allowed = (tuning.PIXELS_SETTLED if fine else tuning.SETTLED) + posterior.acting.sum()
            settled = settled and step_distance(step, residuals, whitener) < allowed
            to_pixels = pixels and (settled or fine or rounds >= tuning.CELL_ROUNDS)
            if to_pixels and odds[PRODUCT] and reaches_knee(posterior, library):
                odds, settled, to_pixels = np.eye(len(odds))[EXPONENTIAL], False, fine
            if to_pixels:
                offered, bent = bent, bent_on_pixels(bent, design, posterior, fine)
                settled = fine is not None and fine.settle(posterior) and settled and bent == offered
            if settled or rounds == tuning.MAX_ROUNDS:
                break

            before = residuals
            for share in (1, 0.5, 0.2):
                length = share * (tuning.LONGEST / np.maximum(reach, tuning.LONGEST))[:, None]
                residuals = self._estimator(observation, logarithms + length * step)
                if residuals.excess < tuning.WORSE * before.excess:
                    break
            logarithms = logarithms + length * step
            if self._paper_model and rounds == 1:  # the errors of ε and β rest on this
                factor = self._estimator.contrast_factor(observation, logarithms, max(proposed, key=np.std))
            amplitudes = posterior.mean.copy()
            lines = amplitudes[:, :size] = lines + length * (amplitudes[:, :size] - lines)
            chances = chances + share * (posterior.forms - chances)

            acting = acting_templates(design, posterior)
            pull = level_pull(residuals, whitener) if rounds < tuning.GROWING_ROUNDS else None
            extras = further_terms(library, design, posterior, pull)
            if to_pixels:
                bends = library.bends_of(range(size), most=1) + library.bends_of(bent)
                extras = list(dict.fromkeys([*bends, *extras]))
            kinds = dict(zip(design.terms, chain.kinds, strict=True))
            index = lines[0] @ library.templates
            with_link = (
                not self._paper_model
                and posterior.acting[:size].sum() > 1.5
                and index.std() > tuning.LINKED * proposed[0].std()
            )
            fitted = dict(zip(design.terms, amplitudes.T, strict=True))
            design = next_design(library, design, amplitudes, chances, extras, footprint.weights, with_link)
            chain.kinds = np.array([kinds.get(term, IDLE) for term in design.terms])
            if pixels and to_pixels:
                amplitudes = np.transpose([fitted.get(term, (0.0, 0.0)) for term in design.terms])
                design = (seen := PixelPass(pixels, library, design, amplitudes, chances, fine)).design

        posterior = average(likelihood, prior, chain, sweeps, rng)
        posterior, logarithms = self._decided(design, posterior, logarithms, residuals, held)
        left = self._estimator.levels(observation, logarithms)
        fit = ResponseFit(design, likelihood, posterior, logarithms, left.excess, rounds, settled, fine)
        return self._with_surfaces(observation, fit, left, rng)

    def _with_surfaces(
        self, observation: Observation, fit: ResponseFit, residuals: LevelResiduals, rng: np.random.Generator
    ) -> ResponseFit:
        library, design, posterior = self._library, fit.design, fit.posterior
        used = posterior.acting > 0.5
        sizes = design.by_template(np.abs(posterior.mean[0]) * used)[: library.shaped]
        ranked = np.lexsort((-design.by_template(posterior.acting)[: library.shaped], -sizes))
        curved = posterior.acting @ design.curved
        for usual in tuning.SURFACES:
            kind = usual if curved >= 1 else usual._replace(log_evidence=tuning.LINES_LOG_EVIDENCE)
            axes = ranked[: np.clip(np.count_nonzero(sizes), kind.fewest_axes, tuning.MOST_AXES)]
            if not len(axes) or curved < kind.fewest_curved:
                continue
            coordinates, whitener = library.coordinates(axes, kind.smoothing), self._estimator.whitener
            given = design.columns[used], residuals, whitener, kind, rng
            if surface := fit_surface(coordinates, *given):
                # A template that only patches the others' misfit would blur the surface.
                major = sizes[axes] > tuning.MINOR_AXIS * sizes.max()
                if (
                    not kind.smoothing
                    and not major.all()
                    and (other := fit_surface(coordinates[major], *given))
                ):
                    surface = max(surface, other, key=lambda each: each.log_evidence)
                best = surface.best()
                logarithms = bounded(fit.logarithms + np.outer([1, 0], best))
                residuals = self._estimator.levels(observation, logarithms)
                fit = replace(fit, logarithms=logarithms, excess=residuals.excess)
                fit = replace(fit, surfaces=(*fit.surfaces, surface), surface_map=fit.surface_map + best)
        return fit

    def _decided(
        self,
        design: Design,
        posterior: TermPosterior,
        current: Floats,
        residuals: MapResiduals,
        held: float | None,
    ) -> tuple[TermPosterior, Floats]:
        """The posterior and its logarithms, with an additive part only if the contrast asks for it."""
        logarithms = design.logarithms(posterior.mean, posterior.forms)
        gain = residuals.preference(self._footprint.centre(np.outer([0, 1], logarithms[1]) - current[1]))
        if held is None and gain < tuning.ADDITIVE_GAIN and not self._paper_model:
            held = 0.0
        if held is not None:  # the level stays as it was fitted
            resplit = np.outer([1, held], residuals.mixing[0]) / (residuals.mixing[0] @ [1, held])
            posterior = replace(posterior, mean=resplit @ posterior.mean)
            logarithms = (
                design.logarithms(posterior.mean, posterior.forms)
                if self._paper_model
                else resplit @ logarithms
            )
        return posterior, bounded(logarithms)
