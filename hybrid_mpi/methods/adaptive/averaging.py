"""The average over which templates act, and how, by a Gibbs sampler with the amplitudes integrated out.

A template is idle, additive, multiplicative, both in a ratio that such templates share, or both freely.
The amplitudes are normal, with one scale for all.
"""

from dataclasses import dataclass, replace

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.kernels import kernel

KINDS = 5
IDLE, ADDITIVE, MULTIPLICATIVE, TIED, FREE = range(KINDS)
# The Dirichlet prior on the acting kinds. Its small weights let the templates of a map act alike.
KIND_WEIGHTS = np.array([0, 0.25, 0.25, 0.25, 1])
ALL_WEIGHTS = KIND_WEIGHTS.sum()
LARGEST_SCALE = 0.5

_TRY, _COMMIT = np.False_, np.True_  # for a literal, numba would compile a version of its own


@kernel()
def _prior(kind: int, scale: float, angle: float) -> tuple[float, float, float]:
    """Var ε, Cov(ε, β) and Var β."""
    variance = scale * scale * (kind != IDLE)
    if kind == TIED:
        cos, sin = np.cos(angle), np.sin(angle)
        return 2 * variance * cos * cos, 2 * variance * cos * sin, 2 * variance * sin * sin
    return (
        variance * (kind != MULTIPLICATIVE),
        0.0,
        variance * (kind != ADDITIVE),
    )


@kernel()
def _widen(state: Floats, i: int, ee: float, eb: float, bb: float, commit: np.bool_) -> float:
    """The gain in log-evidence from adding [[ee, eb], [eb, bb]] to template i's prior covariance.

    `state` holds the inverse of the prior plus the likelihood's covariance, then that times the best fit.
    """
    last = state.shape[1]
    j = i + last // 2
    a, b, c = state[i, i], state[i, j], state[j, j]
    area = ee * bb - eb * eb
    determinant = 1 + a * ee + 2 * b * eb + c * bb + area * (a * c - b * b)
    if determinant <= 0:  # by rounding alone, when a template of overwhelming evidence is taken away
        return -np.inf
    x, y, z = (ee + area * c) / determinant, (eb - area * b) / determinant, (bb + area * a) / determinant
    p, q = state[last, i], state[last, j]
    if commit:
        first, second = state[i].copy(), state[j].copy()
        for row in range(last + 1):
            u, v = x * state[row, i] + y * state[row, j], y * state[row, i] + z * state[row, j]
            for column in range(last):
                state[row, column] -= u * first[column] + v * second[column]
    return 0.5 * (x * p * p + 2 * y * p * q + z * q * q - np.log(determinant))


@kernel()
def _build(state: Floats, likelihood: Floats, kinds: Integers, scale: float, angle: float) -> float:
    """Fills `state` afresh, and returns the log-evidence."""
    for row in range(state.shape[0]):
        for column in range(state.shape[1]):
            state[row, column] = likelihood[row, column]
    evidence = 0.0
    for i in range(len(kinds)):
        if kinds[i] != IDLE:
            ee, eb, bb = _prior(kinds[i], scale, angle)
            evidence += _widen(state, i, ee, eb, bb, _COMMIT)
    return evidence


@kernel()
def _draw_kind(
    state: Floats, kinds: Integers, i: int, scale: float, angle: float, idle_weight: float, draw: float
) -> None:
    """Draws template i's kind given the others', and updates `state`."""
    odds = np.zeros(KINDS)
    for other in range(len(kinds)):
        odds[kinds[other]] += other != i
    acting = len(kinds) - 1 - odds[IDLE]
    ee, eb, bb = _prior(kinds[i], scale, angle)
    best = -np.inf
    for kind in range(KINDS):
        chance = odds[IDLE] + idle_weight
        if kind != IDLE:
            chance = (acting + 1) * (odds[kind] + KIND_WEIGHTS[kind]) / (acting + ALL_WEIGHTS)
        x, y, z = _prior(kind, scale, angle)
        odds[kind] = np.log(chance) + _widen(state, i, x - ee, y - eb, z - bb, _TRY)
        best = max(best, odds[kind])
    total = 0.0
    for kind in range(KINDS):
        total += np.exp(odds[kind] - best)
        odds[kind] = total
    chosen = 0
    for kind in range(KINDS - 1):
        chosen += odds[kind] < draw * total
    if chosen != kinds[i]:
        x, y, z = _prior(chosen, scale, angle)
        _widen(state, i, x - ee, y - eb, z - bb, _COMMIT)
        kinds[i] = chosen


@kernel()
def sample(
    likelihood: Floats, kinds: Integers, smallest: float, idle_weight: float, draws: Floats, samples: Floats
) -> None:
    """Moves `kinds` by one sweep for each row of the uniform `draws`.

    `likelihood` is the precision matrix, with the pull as a last row. `samples[sweep]` receives the mean of
    ε and of β, their variances, and whether each template acts.
    """
    size = len(kinds)
    state, spare = likelihood.copy(), likelihood.copy()
    scale, angle = np.sqrt(smallest * LARGEST_SCALE), np.pi / 4
    for sweep in range(len(draws)):
        evidence = _build(state, likelihood, kinds, scale, angle)
        move = 2 * draws[sweep, size] - 1
        new_scale = scale * np.exp(move * (sweep % 2))
        new_angle = angle + np.pi / 2 * move * move * move * (1 - sweep % 2)
        if smallest < new_scale < LARGEST_SCALE:
            gain = _build(spare, likelihood, kinds, new_scale, new_angle) - evidence
            if gain > np.log(draws[sweep, size + 1]):
                state, spare, scale, angle = spare, state, new_scale, new_angle
        for i in range(size):
            _draw_kind(state, kinds, i, scale, angle, idle_weight, draws[sweep, i])
        for i in range(size):
            j = i + size
            ee, eb, bb = _prior(kinds[i], scale, angle)
            for row, x, y, variance in ((0, ee, eb, ee), (1, eb, bb, bb)):
                learnt = x * x * state[i, i] + 2 * x * y * state[i, j] + y * y * state[j, j]
                samples[sweep, row, i] = x * state[2 * size, i] + y * state[2 * size, j]
                samples[sweep, row + 2, i] = variance - learnt
            samples[sweep, 4, i] = kinds[i] != IDLE


BURN_IN = 0.2
SPARSITY = 0.1
NEGLIGIBLE = 0.1  # the χ², beyond 1, that each template on offer may leave in the map if it is not selected
PIN = 1e3  # how much more firmly than by the data a pinned amplitude is held


@dataclass(frozen=True, eq=False)
class LinearPosterior:
    """Amplitudes, here and below, are every ε and then every β."""

    mean: Floats
    error: Floats
    acting: Floats  # each template's probability
    kinds: Integers  # the last sample, from which the next average may start
    limited: bool = False  # whether an amplitude is held at a limit


@dataclass(frozen=True, eq=False)
class LinearLikelihood:
    """ln L = `pull`·x − x·`precision`·x/2 for amplitudes x."""

    precision: Floats
    pull: Floats

    def average(
        self, among: Booleans, start: Integers, sweeps: int, rng: np.random.Generator
    ) -> LinearPosterior:
        """The posterior when no template outside `among` acts."""
        both, size = np.tile(among, 2), len(among)
        kinds = np.where(among, start, IDLE).astype(np.int64)
        moving = kinds[among]
        chain = np.empty((sweeps, 5, len(moving)))
        sample(
            np.vstack([self.precision[np.ix_(both, both)], self.pull[both]]),
            moving,
            # A contaminant far below the noise is as good as none.
            min(2 / np.sqrt(max(np.diag(self.precision).max(), 1)), LARGEST_SCALE / 4),
            # The share that acts has the prior Beta(1, 1 + SPARSITY·size); those left out count as idle.
            1 + SPARSITY * size + size - len(moving),
            rng.random((sweeps, len(moving) + 2)),
            chain,
        )
        kinds[among], chain = moving, chain[int(BURN_IN * sweeps) :]
        summary = np.zeros((5, size))
        summary[:, among] = chain.mean(axis=0)
        summary[2:4, among] += chain[:, :2].var(axis=0)
        return LinearPosterior(
            summary[:2].ravel(), np.sqrt(summary[2:4].ravel().clip(min=0)), summary[4], kinds
        )

    def average_within(
        self, limits: Floats, among: Booleans, start: Integers, sweeps: int, rng: np.random.Generator
    ) -> LinearPosterior:
        """The same, but a mean beyond its `limits` is held there, and the others make up for it."""
        posterior = self.average(among, start, sweeps, rng)
        mean, held = posterior.mean, np.zeros(len(self.pull), bool)
        while (beyond := (mean.clip(*limits) != mean) & ~held).any():
            held |= beyond
            firmness = PIN * np.diag(self.precision) * held
            pinned = LinearLikelihood(
                self.precision + np.diag(firmness), self.pull + firmness * mean.clip(*limits)
            )
            mean = pinned.average(among, posterior.kinds, sweeps, rng).mean
        return replace(posterior, mean=mean.clip(*limits), limited=bool(held.any()))

    def with_split_of(self, amplitudes: Floats | None) -> "LinearLikelihood":
        """As if each ε − β had been measured to be that of `amplitudes`, as well as the data measure ε."""
        if amplitudes is None:
            return self
        firmness = np.kron([[1, -1], [-1, 1]], np.diag(np.diag(self.precision)[: len(self.pull) // 2]))
        return LinearLikelihood(self.precision + firmness, self.pull + firmness @ amplitudes)

    def select(self, posterior: LinearPosterior) -> Booleans:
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
