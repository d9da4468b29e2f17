"""emcee's sampler with a move of differential evolution. emcee takes a second to import."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import emcee
import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers

JITTER = 1e-5  # of the step's length
STEPS_AT_ONCE = 50  # whose random numbers are drawn together


class EvolutionSampler(emcee.EnsembleSampler):  # type: ignore[misc]
    """An ensemble sampler with differential-evolution moves.

    `shape` is (walker, parameter). `log_probability` takes a stack of points.
    """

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
