"""The average over which terms act, how they act, and in which form the lines combine."""

from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.gibbs import ConditionalAmplitudes, Directions, sweep
from hybrid_mpi.methods.flexible.priors import Family, Prior

BURN_IN = 0.2
SIZE_GRID = np.linspace(-3.5, 2.5, 41) * tuning.SIZE_WIDTH


@dataclass(frozen=True, eq=False)
class TermLikelihood:
    """The likelihood of x = `mixing` @ (total, additive) amplitudes, under each form f of the response.

    With s = 0 for the level and s = 1 for the contrast,
    ln L = `constants`[f] + Σₛ `pulls`[f, s]·xₛ − xₛ·`grams`[s]·xₛ/2. The constants include the forms' prior.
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
class GibbsState:
    """Where the sampler stands. An amplitude of the SHARED kind is (β, ε) ∝ (cos `angle`, sin `angle`)."""

    kinds: Integers
    angle: float = 0.0
    log_sizes: Floats = field(default_factory=lambda: np.zeros(len(Family)))


@dataclass(frozen=True, eq=False)
class TermPosterior:
    """The posterior of the terms, averaged over the choices of which of them act.

    Amplitudes are (total, additive) by column: of ln(expected density) and of ln(1 + additive map).
    """

    mean: Floats
    acting: Floats  # each column's probability
    forms: Floats  # each form's
    draws: Floats  # (draw, 2, column)
    drawn_forms: Integers


def average(
    likelihood: TermLikelihood, prior: Prior, chain: GibbsState, sweeps: int, rng: np.random.Generator
) -> TermPosterior:
    """Moves `chain` on by so many `sweeps`."""
    size, skipped = len(chain.kinds), int(BURN_IN * sweeps)
    atoms, covariance = np.empty((4, 2 * size)), np.empty((2 * size, 2 * size))
    means, draws = np.empty((2, sweeps, 2, size))
    acting, forms, drawn = (
        np.zeros((sweeps, size)),
        np.empty((sweeps, len(likelihood.constants))),
        np.empty(sweeps, int),
    )
    given = partial(ConditionalAmplitudes, likelihood.grams, likelihood.pulls, likelihood.constants)
    directions, variances = Directions(chain.angle, likelihood.mixing), _variances(prior, chain.log_sizes)
    for step in range(sweeps):
        model = given(chain.kinds, directions, variances)
        if (angle := _propose(chain.angle, rng)) != chain.angle:
            other = given(chain.kinds, Directions(angle, likelihood.mixing), variances)
            if other.evidence - model.evidence > np.log(rng.random()):
                model, directions, chain.angle = other, other.directions, angle
        count = len(model.columns)
        forms[step] = model.forms
        drawn[step] = form = _choose(model.forms, rng)
        means[step] = model.by_column(model.forms @ model.white @ model.root)
        values = (model.white[form] + rng.standard_normal(count)) @ model.root
        draws[step] = model.by_column(values)

        # The sizes are drawn given the amplitudes, and the kinds given the sizes.
        noise = rng.gumbel(size=(len(Family), len(SIZE_GRID)))
        chain.log_sizes = _draw_sizes(
            prior.families, prior.sizes, prior.typical, model.columns, values, SIZE_GRID, noise
        )
        variances = _variances(prior, chain.log_sizes)
        model = given(chain.kinds, directions, variances)
        atoms[:, :count] = model.columns, *model.loads, model.white[form] @ model.root
        covariance[:count, :count] = model.root.T @ model.root
        sweep(
            likelihood.grams,
            likelihood.pulls[form],
            directions.loadings,
            variances,
            prior.families,
            prior.odds,
            tuning.EXPECTED,
            prior.idle,
            chain.kinds,
            atoms,
            covariance,
            count,
            rng.random(size),
            acting[step],
        )
    kept = slice(skipped, None)
    mean, chances, form_chances = (values[kept].mean(axis=0) for values in (means, acting, forms))
    return TermPosterior(mean, chances, form_chances, draws[kept], drawn[kept])


def _choose(chances: Floats, rng: np.random.Generator) -> int:
    draw = rng.random()
    return sum(total < draw for total in accumulate(chances[:-1].tolist()))


def _propose(angle: float, rng: np.random.Generator) -> float:
    """A draw from the prior, or a step within its smooth part: either way the evidence alone decides."""
    if rng.random() < 0.5:
        return (0.0, np.pi / 2, rng.uniform(0, np.pi))[_choose(tuning.SHARED_CHANCES, rng)]
    return angle if angle in (0.0, np.pi / 2) else angle + rng.uniform(-1, 1) ** 3 / 2


def _variances(prior: Prior, log_sizes: Floats) -> Floats:
    return ((prior.typical * np.exp(log_sizes))[prior.families] * prior.sizes) ** 2


@kernel()
def _draw_sizes(
    families: Integers,
    sizes: Floats,
    typical: Floats,
    columns: Integers,
    values: Floats,
    grid: Floats,
    gumbel: Floats,
) -> Floats:
    """Each family's, from the `grid`: the largest of the log chances plus Gumbel noise is a fair draw."""
    squares, counts, drawn = np.zeros(len(typical)), np.zeros(len(typical)), np.zeros(len(typical))
    for i in range(len(columns)):
        squares[families[columns[i]]] += (values[i] / sizes[columns[i]]) ** 2
        counts[families[columns[i]]] += 1
    for family in range(len(typical)):
        best = -np.inf
        for i in range(len(grid)):
            misfit = (
                squares[family] / typical[family] ** 2 * np.exp(-2 * grid[i])
                + (grid[i] / tuning.SIZE_WIDTH) ** 2
            )
            log_chance = gumbel[family, i] - misfit / 2 - counts[family] * grid[i]
            if log_chance > best:
                best, drawn[family] = log_chance, grid[i]
    return drawn
