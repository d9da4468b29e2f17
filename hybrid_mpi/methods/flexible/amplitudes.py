"""The amplitudes' normal posterior, once it is given how each column acts. A sweep needs two or three."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.flexible.sweep import ADDITIVE, FREE, IDLE, MULTIPLICATIVE

_compiled = kernel(fastmath={"reassoc", "contract"})


class Directions:
    """What an amplitude of each kind adds to (total, additive), and its `loadings` on level and contrast."""

    def __init__(self, angle: float, mixing: Floats) -> None:
        # The largest of β, ε and their sum is ±1, so that sharing an effect out keeps its size.
        beta, epsilon = math.cos(angle), math.sin(angle)
        largest = max(abs(beta), abs(epsilon), abs(beta + epsilon))
        self.parts = np.array([[0, 0], [(beta + epsilon) / largest, epsilon / largest], [1, 0], [1, 1]])
        self.loadings = self.parts @ mixing.T


class Amplitudes:
    """Under form f their mean is `white`[f] @ `root`, and their covariance is `root`ᵀ @ `root`.

    `grams` and `pulls` are a Likelihood's, and `log_odds` its constants with the forms' prior.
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
