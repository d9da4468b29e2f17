"""The emcee chain over β, whose log-probability is −Var²/ξ², and its move."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import emcee
import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.methods.paper.variance import Expansion, Variance

START_SPREAD = 0.3  # of the chain's own width
EXPANSION_TOLERANCE = 0.1  # in log-probability
TRUST_SIGMAS = 6.0  # walkers further than this past the typical radius get the exact variance


@dataclass(frozen=True, eq=False)
class Chain:
    samples: Floats  # (step, walker, template)
    best: Floats  # the sample of lowest variance
    gap: float  # its variance above that of the Newton minimum, in units of ξ
    acceptance: float


def ensemble_size(walkers: int, templates: int) -> int:
    """A differential-evolution half-ensemble has to span the space."""
    return max(walkers, 2 * templates + 4)


def run_chain(
    variance: Variance,
    values: Floats,
    xi: float,
    *,
    walkers: int,
    steps: int,
    rng: np.random.Generator,
    start: Floats | None = None,
) -> Chain:
    """Sample β for the map `values`, by default from a small ball about the Newton minimum.

    Near the minimum the variance is taken from its expansion. If the exact variance disagrees at the
    walkers' last positions or at the best sample, the chain is run again without it.
    """
    minimum = variance.minimise(values)
    size = len(minimum.centre)
    unit = xi**2 / (2 * minimum.value)  # the rise in variance that costs 1 in log-probability
    if start is None:
        start = _ball(variance, minimum, unit, ensemble_size(walkers, size), rng)
    reach = minimum.value + unit * (np.sqrt(size) + TRUST_SIGMAS) ** 2 / 2

    def exact(betas: Floats) -> Floats:
        return variance(values, betas)

    def shortcut(betas: Floats) -> Floats:
        result = minimum(betas)
        if np.count_nonzero(far := result > reach):
            result[far] = exact(betas[far])
        return result

    def sample(evaluate: Callable[[Floats], Floats]) -> Chain:
        def log_probability(betas: Floats) -> Floats:
            # Less a constant, which keeps the numbers small.
            return (minimum.value**2 - evaluate(betas) ** 2) / xi**2

        sampler = EvolutionSampler(log_probability, start.shape, rng)
        sampler.run_mcmc(start, steps, skip_initial_state_check=True)
        samples = sampler.get_chain()
        best = samples.reshape(-1, size)[sampler.get_log_prob().argmax()]
        gap = float(exact(best[None])[0] - minimum.value) / xi
        return Chain(samples, best, gap, float(sampler.acceptance_fraction.mean()))

    if np.linalg.eigvalsh(minimum.hessian)[0] > 0:
        chain = sample(shortcut)
        probes = np.vstack([chain.samples[-1], chain.best])
        if np.abs(shortcut(probes) - exact(probes)).max() < EXPANSION_TOLERANCE * unit:
            return chain
    return sample(exact)


def _ball(
    variance: Variance, minimum: Expansion, unit: float, walkers: int, rng: np.random.Generator
) -> Floats:
    curvatures, axes = np.linalg.eigh(minimum.hessian)
    widths = np.sqrt(unit / np.maximum(np.abs(curvatures), 1e-12 * np.abs(curvatures).max()))
    offsets = START_SPREAD * (rng.standard_normal((walkers, len(widths))) * widths) @ axes.T
    for _ in range(60):
        if not (outside := ~variance.allowed(minimum.centre + offsets)).any():
            break
        offsets[outside] *= -0.5
    return minimum.centre + offsets


JITTER = 1e-5  # of the step's length
STEPS_AT_ONCE = 50  # whose random numbers are drawn together


class EvolutionSampler(emcee.EnsembleSampler):  # type: ignore[misc]
    """`shape` is (walker, parameter). `log_probability` takes a stack of points."""

    random_state = None  # the move draws from `rng`; copying emcee's own state would be most of a step

    def __init__(
        self, log_probability: Callable[[Floats], Floats], shape: tuple[int, ...], rng: np.random.Generator
    ) -> None:
        super().__init__(
            *shape, log_probability, moves=Evolution(log_probability, shape, rng), vectorize=True
        )


class Evolution(emcee.moves.Move):  # type: ignore[misc]
    """Each walker of a random half steps along the difference of two of the other half; then those do.

    It calls `log_probability` itself, since the sampler's wrapper takes longer than the function.
    """

    def __init__(
        self, log_probability: Callable[[Floats], Floats], shape: tuple[int, ...], rng: np.random.Generator
    ) -> None:
        self._log_probability, self._draws = log_probability, _draws(shape[0], shape[1], rng)

    def propose(self, model: Any, state: Any) -> tuple[Any, Booleans]:
        coords, log_prob, accepted = state.coords, state.log_prob, np.zeros(len(state.coords), bool)
        for trios, lengths, thresholds in islice(self._draws, 2):
            moving, points = trios[0], coords.take(trios, axis=0)
            proposed = points[0] + lengths * (points[1] - points[2])
            new = self._log_probability(proposed)
            accepted[moving] = better = new > log_prob[moving] + thresholds
            moved = moving[better]
            coords[moved], log_prob[moved] = proposed.compress(better, axis=0), new[better]
        return state, accepted


def _draws(walkers: int, size: int, rng: np.random.Generator) -> Iterator[tuple[Integers, Floats, Floats]]:
    """For each half-step: the walkers with their two guides, the lengths, and the Metropolis thresholds."""
    while True:
        orders = rng.permuted(np.tile(np.arange(walkers), (STEPS_AT_ONCE, 1)), axis=1)
        halves, drawn = np.array_split(orders, 2, axis=1), []
        for moving, others in (halves, halves[::-1]):
            count = others.shape[1]
            first = rng.integers(count, size=moving.shape)
            second = (first + rng.integers(1, count, size=moving.shape)) % count
            trios = np.stack([moving, *(np.take_along_axis(others, x, axis=1) for x in (first, second))], 1)
            lengths = 2.38 / np.sqrt(2 * size) * rng.normal(1, JITTER, (*moving.shape, 1))
            drawn.append(zip(trios, lengths, -rng.standard_exponential(moving.shape), strict=True))
        for step in zip(*drawn, strict=True):
            yield from step
