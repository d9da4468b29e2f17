"""The steps of a Gibbs sampler over how each column acts, with all amplitudes integrated out.

An acting column has one amplitude, or two if it is free. Each amplitude moves the level and the contrast in a
fixed proportion, its `loading`. Only the acting amplitudes are kept, so idle columns cost little.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.flexible import tuning

KINDS = 5
IDLE, SHARED, MULTIPLICATIVE, ADDITIVE, FREE = range(KINDS)
ALL_WEIGHTS = tuning.KIND_WEIGHTS.sum()

_compiled = kernel(fastmath={"reassoc", "contract"})


@_compiled
def _condition(
    grams: Floats, pulls: Floats, k: int, atoms: Floats, covariance: Floats, count: int, work: Floats
) -> tuple[float, float, float, float, float]:
    """What the level and the contrast still say of column k: a precision (a, b; b, c) and a pull (p, q)."""
    p, q = pulls[0, k], pulls[1, k]
    for i in range(count):
        column = int(atoms[0, i])
        work[0, i], work[1, i] = grams[0, k, column] * atoms[1, i], grams[1, k, column] * atoms[2, i]
        p -= work[0, i] * atoms[3, i]
        q -= work[1, i] * atoms[3, i]
    a, b, c = grams[0, k, k], 0.0, grams[1, k, k]
    for i in range(count):
        first = second = 0.0
        for j in range(count):
            first += covariance[i, j] * work[0, j]
            second += covariance[i, j] * work[1, j]
        work[2, i], work[3, i] = first, second
        a -= work[0, i] * first
        b -= work[0, i] * second
        c -= work[1, i] * second
    return max(a, 0.0), b, max(c, 0.0), p, q


@_compiled
def _remove(atoms: Floats, covariance: Floats, count: int, gone: int, work: Floats) -> None:
    last = count - 1
    for i in range(count):
        work[0, i] = covariance[gone, i]
    mean = atoms[3, gone]
    for i in range(count):
        share = work[0, i] / work[0, gone]
        atoms[3, i] -= share * mean
        for j in range(count):
            covariance[i, j] -= share * work[0, j]
    for i in range(count):
        covariance[gone, i] = covariance[last, i]
    for i in range(count):
        covariance[i, gone] = covariance[i, last]
    for row in range(4):
        atoms[row, gone] = atoms[row, last]


@_compiled
def sweep(
    grams: Floats,
    pulls: Floats,
    loadings: Floats,
    variances: Floats,
    families: Integers,
    odds: Floats,
    expected: Floats,
    idle: Floats,
    kinds: Integers,
    atoms: Floats,
    covariance: Floats,
    count: int,
    draws: Floats,
    acting: Floats,
) -> None:
    """Draws each of `kinds` given the others, and adds its chance of acting to `acting`.

    The first `count` columns of `atoms` hold each amplitude's column, two loadings and posterior mean.
    """
    work, chances = np.empty((4, atoms.shape[1])), np.empty(KINDS)
    by_kind, by_family = np.zeros(KINDS), np.zeros(len(idle))
    for k in range(len(kinds)):
        by_kind[kinds[k]] += 1
        by_family[families[k]] += kinds[k] != IDLE
    for k in range(len(kinds)):
        family, variance = families[k], variances[k]
        by_kind[kinds[k]] -= 1
        if kinds[k] != IDLE:
            by_family[family] -= 1
            for i in range(count - 1, -1, -1):
                if atoms[0, i] == k:
                    _remove(atoms, covariance, count, i, work)
                    count -= 1
        a, b, c, p, q = _condition(grams, pulls, k, atoms, covariance, count, work)
        prior = odds[k] * (by_family[family] + expected[family]) / (idle[family] - by_family[family] - 1)
        prior /= len(kinds) - 1 - by_kind[IDLE] + ALL_WEIGHTS
        chances[IDLE] = best = 0.0
        for kind in range(1, KINDS):
            x, y = loadings[ADDITIVE if kind == FREE else kind]
            precision, pull = 1 / variance + max(x * x * a + 2 * x * y * b + y * y * c, 0.0), x * p + y * q
            gain = pull * pull / precision - np.log(precision * variance)
            if kind == FREE:
                u, v = loadings[MULTIPLICATIVE]
                cross = u * x * a + (u * y + v * x) * b + v * y * c
                rest = 1 / variance + max(u * u * a + 2 * u * v * b + v * v * c - cross**2 / precision, 0.0)
                gain += (u * p + v * q - cross * pull / precision) ** 2 / rest - np.log(rest * variance)
            chances[kind] = gain / 2 + np.log(prior * (by_kind[kind] + tuning.KIND_WEIGHTS[kind]))
            best = max(best, chances[kind])
        total = 0.0
        for kind in range(KINDS):
            total += np.exp(chances[kind] - best)
            chances[kind] = total
        acting[k] += 1 - chances[IDLE] / total
        chosen = 0
        for kind in range(KINDS - 1):
            chosen += chances[kind] < draws[k] * total
        kinds[k] = chosen
        by_kind[chosen] += 1
        by_family[family] += chosen != IDLE
        for kind in range(1, FREE):
            if kind != chosen and (chosen != FREE or kind == SHARED):
                continue
            if chosen == FREE and kind == ADDITIVE:
                a, b, c, p, q = _condition(grams, pulls, k, atoms, covariance, count, work)
            x, y = loadings[kind]
            spread = 1 / (1 / variance + max(x * x * a + 2 * x * y * b + y * y * c, 0.0))
            mean = spread * (x * p + y * q)
            for i in range(count):
                work[0, i] = x * work[2, i] + y * work[3, i]
            for i in range(count):
                share = spread * work[0, i]
                atoms[3, i] -= mean * work[0, i]
                covariance[i, count] = covariance[count, i] = -share
                for j in range(count):
                    covariance[i, j] += share * work[0, j]
            covariance[count, count] = spread
            atoms[0, count], atoms[1, count], atoms[2, count], atoms[3, count] = k, x, y, mean
            count += 1


class Directions:
    """What an amplitude of each kind adds to (total, additive), and its `loadings` on level and contrast."""

    def __init__(self, angle: float, mixing: Floats) -> None:
        # The largest of β, ε and their sum is ±1, so that sharing an effect out keeps its size.
        beta, epsilon = math.cos(angle), math.sin(angle)
        largest = max(abs(beta), abs(epsilon), abs(beta + epsilon))
        self.parts = np.array([[0, 0], [(beta + epsilon) / largest, epsilon / largest], [1, 0], [1, 1]])
        self.loadings = self.parts @ mixing.T


class ConditionalAmplitudes:
    """The Gaussian distribution of the amplitudes, given which terms act.

    Under form f their mean is `white`[f] @ `root`, and their covariance is `root`ᵀ @ `root`.
    `grams` and `pulls` are a TermLikelihood's, and `log_odds` its constants with the forms' prior.
    """

    def __init__(
        self,
        grams: Floats,
        pulls: Floats,
        log_odds: Floats,
        kinds: Integers,
        directions: Directions,
        variances: Floats,
    ) -> None:
        self.directions, self._size = directions, len(kinds)
        self.columns, self._kinds, self.loads, precision, pulled = _equations(
            grams, pulls, directions.loadings, kinds, variances
        )
        self.root = precision
        if len(precision):
            factor = dpotrf(precision.T, lower=1, overwrite_a=1)[0]
            self.root = dtrtri(factor, lower=1, overwrite_c=1)[0]
        self.white = pulled @ self.root.T
        self.forms, self.evidence = _evidence(self.white, self.root.T, log_odds, variances, self.columns)

    def by_column(self, values: Floats) -> Floats:
        return _by_column(values, self.columns, self._kinds, self.directions.parts, self._size)


@_compiled
def _equations(
    grams: Floats, pulls: Floats, loadings: Floats, kinds: Integers, variances: Floats
) -> tuple[Integers, Integers, Floats, Floats, Floats]:
    """Each amplitude's column, kind and loadings; their precision; and each form's pull on them."""
    columns, own = np.empty(2 * len(kinds), np.int64), np.empty(2 * len(kinds), np.int64)
    count = 0
    for k in range(len(kinds)):
        if kinds[k] != IDLE:
            columns[count], own[count] = k, min(kinds[k], ADDITIVE)
            count += 1
    for k in range(len(kinds)):
        if kinds[k] == FREE:
            columns[count], own[count] = k, MULTIPLICATIVE
            count += 1
    loads, precision, pulled = np.empty((2, count)), np.empty((count, count)), np.empty((len(pulls), count))
    for i in range(count):
        k, x, y = columns[i], loadings[own[i], 0], loadings[own[i], 1]
        loads[0, i], loads[1, i] = x, y
        for j in range(i + 1):
            product = grams[0, k, columns[j]] * x * loads[0, j] + grams[1, k, columns[j]] * y * loads[1, j]
            precision[i, j] = precision[j, i] = product
        precision[i, i] += 1 / variances[k]
        for form in range(len(pulls)):
            pulled[form, i] = pulls[form, 0, k] * x + pulls[form, 1, k] * y
    return columns[:count], own[:count], loads, precision, pulled


@_compiled
def _evidence(
    white: Floats, root: Floats, log_odds: Floats, variances: Floats, columns: Integers
) -> tuple[Floats, float]:
    """Each form's chance, and the logarithm of the evidence of all together."""
    forms, best, total = np.empty(len(log_odds)), -np.inf, 0.0
    for form in range(len(forms)):
        forms[form] = log_odds[form]
        for i in range(len(columns)):
            forms[form] += white[form, i] ** 2 / 2
        best = max(best, forms[form])
    for form in range(len(forms)):
        forms[form] = np.exp(forms[form] - best)
        total += forms[form]
    for form in range(len(forms)):
        forms[form] /= total
    evidence = best + np.log(total)
    for i in range(len(columns)):
        evidence += np.log(root[i, i] / np.sqrt(variances[columns[i]]))
    return forms, evidence


@_compiled
def _by_column(values: Floats, columns: Integers, kinds: Integers, parts: Floats, size: int) -> Floats:
    sums = np.zeros((2, size))
    for i in range(len(columns)):
        for part in range(2):
            sums[part, columns[i]] += values[i] * parts[kinds[i], part]
    return sums
