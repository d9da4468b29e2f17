"""A Gaussian likelihood of the amplitudes, and its average over which templates act, and how."""

from dataclasses import dataclass, replace

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.methods.adaptive import gibbs

BURN_IN = 0.2
SPARSITY = 0.1
NEGLIGIBLE = 0.1  # the χ², beyond 1, that each template on offer may leave in the map if it is not selected
PIN = 1e3  # how much more firmly than by the data a pinned amplitude is held


@dataclass(frozen=True, eq=False)
class Posterior:
    """Amplitudes, here and below, are every ε and then every β."""

    mean: Floats
    error: Floats
    acting: Floats  # each template's probability
    kinds: Integers  # the last sample, from which the next average may start
    limited: bool = False  # whether an amplitude is held at a limit


@dataclass(frozen=True, eq=False)
class Likelihood:
    """ln L = `pull`·x − x·`precision`·x/2 for amplitudes x."""

    precision: Floats
    pull: Floats

    def average(self, among: Booleans, start: Integers, sweeps: int, rng: np.random.Generator) -> Posterior:
        """The posterior when no template outside `among` acts."""
        both, size = np.tile(among, 2), len(among)
        kinds = np.where(among, start, gibbs.IDLE).astype(np.int64)
        moving = kinds[among]
        chain = np.empty((sweeps, 5, len(moving)))
        gibbs.sample(
            np.vstack([self.precision[np.ix_(both, both)], self.pull[both]]),
            moving,
            # A contaminant far below the noise is as good as none.
            min(2 / np.sqrt(max(np.diag(self.precision).max(), 1)), gibbs.LARGEST_SCALE / 4),
            # The share that acts has the prior Beta(1, 1 + SPARSITY·size); those left out count as idle.
            1 + SPARSITY * size + size - len(moving),
            rng.random((sweeps, len(moving) + 2)),
            chain,
        )
        kinds[among], chain = moving, chain[int(BURN_IN * sweeps) :]
        summary = np.zeros((5, size))
        summary[:, among] = chain.mean(axis=0)
        summary[2:4, among] += chain[:, :2].var(axis=0)
        return Posterior(summary[:2].ravel(), np.sqrt(summary[2:4].ravel().clip(min=0)), summary[4], kinds)

    def average_within(
        self, limits: Floats, among: Booleans, start: Integers, sweeps: int, rng: np.random.Generator
    ) -> Posterior:
        """The same, but a mean beyond its `limits` is held there, and the others make up for it."""
        posterior = self.average(among, start, sweeps, rng)
        mean, held = posterior.mean, np.zeros(len(self.pull), bool)
        while (beyond := (mean.clip(*limits) != mean) & ~held).any():
            held |= beyond
            firmness = PIN * np.diag(self.precision) * held
            pinned = Likelihood(self.precision + np.diag(firmness), self.pull + firmness * mean.clip(*limits))
            mean = pinned.average(among, posterior.kinds, sweeps, rng).mean
        return replace(posterior, mean=mean.clip(*limits), limited=bool(held.any()))

    def with_split_of(self, amplitudes: Floats | None) -> "Likelihood":
        """As if each ε − β had been measured to be that of `amplitudes`, as well as the data measure ε."""
        if amplitudes is None:
            return self
        firmness = np.kron([[1, -1], [-1, 1]], np.diag(np.diag(self.precision)[: len(self.pull) // 2]))
        return Likelihood(self.precision + firmness, self.pull + firmness @ amplitudes)

    def select(self, posterior: Posterior) -> Booleans:
        """The templates that more probably act than not, and the next likeliest while the fit needs them.

        Near copies of one template share its probability, so that none of them need reach a half.
        """
        chosen = posterior.acting > 0.5
        pull = self.precision @ posterior.mean
        for index in np.argsort(-posterior.acting, kind="stable")[np.count_nonzero(chosen) :]:
            both = np.tile(chosen, 2)
            nearest = np.linalg.lstsq(self.precision[np.ix_(both, both)], pull[both], rcond=None)[0]
            if pull @ posterior.mean - pull[both] @ nearest < 1 + NEGLIGIBLE * len(chosen):
                break
            chosen[index] = True
        return chosen

    def split_significance(self, amplitudes: Floats, active: Booleans) -> float:
        """By how many σ the data would tell a purely additive effect of this size from a multiplicative one.

        It asks the likelihood alone, so that the prior cannot pass for knowledge.
        """
        both, size = np.tile(active, 2), int(active.sum())
        to_sums = np.kron(np.array([[1.0, 1.0], [1.0, -1.0]]), np.eye(size))
        precision = to_sums @ self.precision[np.ix_(both, both)] @ to_sums
        total, cross, split = precision[:size, :size], precision[:size, size:], precision[size:, size:]
        known = split - cross.T @ np.linalg.lstsq(total, cross, rcond=None)[0]
        # ε + β is the size of the effect, unless the two cancel.
        sizes = (to_sums @ amplitudes[both]).reshape(2, -1)
        return float(np.sqrt(np.sum(sizes @ known * sizes, axis=1).max().clip(min=0)))
