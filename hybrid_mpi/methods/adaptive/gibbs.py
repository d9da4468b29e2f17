"""A Gibbs sampler over how each template acts, with the amplitudes integrated out.

A template is idle, additive, multiplicative, both in a ratio that such templates share, or both freely.
The amplitudes are normal, with one scale for all.
"""

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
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
