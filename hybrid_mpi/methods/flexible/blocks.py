"""The covariance of neighbouring cells, and what is new in the middle of each block of 3 × 3 parents."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.kernels import kernel

SIDES = np.array([0, 2, 4, 6])  # the neighbours that share a side
# A block's 24 numbers: nine means, the differences of the four sides, and the centre's own.
PARENT = np.concatenate([np.arange(9), SIDES.repeat(3), [8, 8, 8]])
ROW = np.concatenate([np.zeros(9, int), np.tile([1, 2, 3], 5)])
MEANS, NUMBERS, CHILDREN = 9, 24, 36


@kernel()
def fill_covariance(covariance: Floats, cells: Floats, table: Floats, step: float) -> None:
    """`cells` are (x, y, z, own variance); `table` is the covariance at every `step` of the chord."""
    for i in range(len(cells)):
        covariance[i, i] = cells[i, 3]
        for j in range(i):
            cosine = cells[i, 0] * cells[j, 0] + cells[i, 1] * cells[j, 1] + cells[i, 2] * cells[j, 2]
            apart = min(np.sqrt(max(2 - 2 * cosine, 0.0)) / step, len(table) - 1.0)
            below = min(int(apart), len(table) - 2)
            value = table[below] + (apart - below) * (table[below + 1] - table[below])
            covariance[i, j] = covariance[j, i] = value


@kernel(fastmath={"contract"})
def fill_surprises(
    surprises: Floats,
    variances: Floats,
    mixes: Floats,
    cells: Floats,
    table: Floats,
    step: float,
    level: float,
) -> None:
    """For each block, the last three rows of the inverse Cholesky root of its numbers' covariance.

    `mixes[block, number]` weighs the four children of that number's parent, and is zero if it is not used.
    `level` is added to the covariance of the means; `variances` gets that of the middle one without it.
    """
    covariance, half = np.empty((CHILDREN, CHILDREN)), np.empty(CHILDREN)
    root, used = np.empty((NUMBERS, NUMBERS)), np.empty(NUMBERS)
    for block in range(len(mixes)):
        fill_covariance(covariance, cells[block], table, step)
        mix = mixes[block]
        for i in range(NUMBERS):
            used[i] = mix[i, 0] != 0
        for i in range(NUMBERS):
            first = 4 * PARENT[i]
            a, b, c, d = mix[i, 0], mix[i, 1], mix[i, 2], mix[i, 3]
            for child in range(CHILDREN):
                half[child] = a * covariance[first, child] + b * covariance[first + 1, child]
                half[child] += c * covariance[first + 2, child] + d * covariance[first + 3, child]
            for j in range(i, NUMBERS):
                total = 0.0
                for child in range(4):
                    total += half[4 * PARENT[j] + child] * mix[j, child]
                if i == j == MEANS - 1:
                    variances[block] = total
                root[i, j] = total + level * used[i] * used[j] * (j < MEANS)
            root[i, i] += 1 - used[i]
        _factorise(root)
        for row in range(3):
            for i in range(NUMBERS - 1, -1, -1):
                total = 1.0 * (i == NUMBERS - 3 + row)
                for j in range(i + 1, NUMBERS):
                    total -= root[i, j] * surprises[block, row, j]
                surprises[block, row, i] = total / root[i, i] * used[i]


@kernel(fastmath={"contract"})
def _factorise(upper: Floats) -> None:
    """Cholesky's U of UᵀU, in place. What is not positive definite gives NaN."""
    for k in range(NUMBERS):
        scale = 1 / np.sqrt(upper[k, k])
        for j in range(k, NUMBERS):
            upper[k, j] *= scale
        for i in range(k + 1, NUMBERS):
            share = upper[k, i]
            for j in range(i, NUMBERS):
                upper[i, j] -= share * upper[k, j]
