"""The emcee chain over β, whose log-probability is −Var²/ξ²."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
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
    from hybrid_mpi.methods.paper.evolution import EvolutionSampler  # which rank 0 need not wait for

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
