"""Turns a galaxy map into independent numbers of unit variance, scale by scale, without a transform.

Pixels are averaged four at a time, up the HEALPix tree. The differences within each four are compared with
what the surrounding averages and the differences next door predict. This is a sparse root of C⁻¹, which
allows for edges, holes and uneven noise, and costs about twenty multiplications a pixel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np
from numpy.polynomial.legendre import legval
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array, vstack

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.sky.binning import cell_window
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import pixel_variance

FEWEST_CELLS = 200  # so few are whitened exactly
TABLE = 2048
REACH = 16  # in cells: beyond the two farthest children of a block of 3 × 3
JITTER = 0.01  # the least share of its variance that is a cell's own
LEVEL_VARIANCE = 100.0  # of a constant, over the field's: predictions do not lean on the map's mean
BLOCK = 512


@dataclass(frozen=True, eq=False)
class _Cells:
    """Weighted averages of the pixels within the NESTED pixels `ids` at `nside`."""

    nside: int
    ids: Integers
    centres: Floats
    weights: Floats
    variances: Floats


class _Covariance:
    """Between cells: the field smoothed to their size, and what each has beyond that as its own."""

    def __init__(self, cells: _Cells, spectrum: Floats, finest: int, reach: float) -> None:
        ell, window = np.arange(len(spectrum)), cell_window(len(spectrum), cells.nside, finest)
        self.step = float(min(reach * np.sqrt(np.pi / 3) / cells.nside, 2)) / (TABLE - 1)
        cosines = 1 - (self.step * np.arange(TABLE)) ** 2 / 2
        self.table = legval(cosines, spectrum * window * (2 * ell + 1) / (4 * np.pi))
        own = np.maximum(cells.variances, (1 + JITTER) * self.table[0])
        self.cells = np.column_stack([cells.centres, own])

    def whole(self) -> Floats:
        covariance = np.empty((len(self.cells), len(self.cells)))
        fill_covariance(covariance, self.cells, self.table, self.step)
        return covariance


class Whitener:
    """Whitens a field of this `spectrum` with pixel noise of variance `noise`. It is blind to a constant.

    `sizes` holds how many numbers each scale gives, from the finest. The last scale is the dipole, so that
    one which no template explains does not weigh on the others. `flattening` turns the numbers of the scale
    before it into those for the `_flattened` spectrum.
    """

    def __init__(self, footprint: Footprint, spectrum: Floats, noise: Floats) -> None:
        variance = pixel_variance(spectrum)
        ids = footprint.nested_pixels()
        centres = ducc0.healpix.Healpix_Base(footprint.nside, "NEST").pix2vec(ids)
        own = variance * (1 + tuning.NUGGET) + noise
        cells = _Cells(footprint.nside, ids, centres, 1 / (own - variance / 2), own)
        self._stages: list[tuple[csr_array, csr_array]] = []
        while len(cells.ids) > FEWEST_CELLS:
            covariance = _Covariance(cells, spectrum, footprint.nside, REACH)
            cells, split, innovation = _coarsen(cells, covariance, LEVEL_VARIANCE * variance)
            self._stages.append((split, innovation))
        whole = _Covariance(cells, spectrum, footprint.nside, np.inf).whole()
        # Mocks have no dipole, but a real sky has one, of about the quadrupole's power or more.
        dipole = 3 * spectrum[2] / (4 * np.pi) * cells.centres @ cells.centres.T
        inverse = solve_triangular(np.linalg.cholesky(whole + dipole), np.eye(len(whole)), lower=True)
        lowest = np.column_stack([np.ones(len(whole)), cells.centres])
        top = np.linalg.qr(inverse @ lowest, mode="complete")[0].T @ inverse
        self._top, self._dipole = top[4:].astype(np.float32), top[1:4].astype(np.float32)
        self.sizes = np.array([*(innovation.shape[0] for _, innovation in self._stages), len(top) - 4, 3])

        excess = _Covariance(cells, spectrum - _flattened(spectrum), footprint.nside, np.inf)
        excess.cells[:, 3] = excess.table[0]
        self.flattening = np.linalg.inv(np.linalg.cholesky(top[4:] @ (whole - excess.whole()) @ top[4:].T))

    def __call__(self, maps: Any) -> Iterator[Any]:
        """Each scale's numbers, for one map or for an array (pixel, map)."""
        for split, innovation in self._stages:
            yield _times(innovation, maps := _times(split, maps))
            maps = maps[: len(maps) // 4]
        yield self._top @ maps
        yield self._dipole @ maps

    def transposed(self, scales: Sequence[Floats]) -> Floats:
        """The map whose product with any other is that of `scales` with the other's numbers."""
        values = scales[-2] @ self._top + scales[-1] @ self._dipole
        for (split, innovation), numbers in zip(self._stages[::-1], scales[-3::-1], strict=True):
            both = innovation.T @ numbers
            both[: len(values)] += values
            values = split.T @ both
        return values


def _times(matrix: csr_array, maps: Floats) -> Floats:
    if maps.ndim == 1:
        return matrix @ maps
    return _rows_times(matrix.indptr, matrix.indices, matrix.data, maps)


@kernel(fastmath={"contract"})
def _rows_times(starts: Integers, columns: Integers, values: Floats, maps: Floats) -> Floats:
    """SciPy's product with many maps, at twice its speed, from taking four entries of a row at a time."""
    products = np.zeros((len(starts) - 1, maps.shape[1]), maps.dtype)
    for row in range(len(products)):
        product, rest = products[row], starts[row + 1] - (starts[row + 1] - starts[row]) % 4
        for k in range(starts[row], rest, 4):
            a, b, c, d = maps[columns[k]], maps[columns[k + 1]], maps[columns[k + 2]], maps[columns[k + 3]]
            p, q, r, s = values[k], values[k + 1], values[k + 2], values[k + 3]
            for j in range(len(product)):
                product[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
        for k in range(rest, starts[row + 1]):
            a, p = maps[columns[k]], values[k]
            for j in range(len(product)):
                product[j] += p * a[j]
    return products


def _flattened(spectrum: Floats) -> Floats:
    """`spectrum` without its rise towards the lowest multipoles, which may be contamination."""
    ell = min(tuning.FLAT_BELOW, len(spectrum) // 3)
    return np.append(
        np.clip(spectrum[ell], spectrum[:ell] / tuning.MOST_FLATTENING, spectrum[:ell]), spectrum[ell:]
    )


def _sparse(values: Floats, columns: Integers, width: int) -> csr_array:
    """A matrix in single precision, from two arrays (row, entry). Negligible entries are dropped."""
    kept = np.abs(values) > 1e-9
    starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
    entries = values[kept].astype(np.float32), columns[kept].astype(np.int32), starts
    return csr_array(entries, (len(values), width))


def _coarsen(cells: _Cells, covariance: _Covariance, level: float) -> tuple[_Cells, csr_array, csr_array]:
    """The parents; the matrix that gives their means, then three differences each; and the innovations."""
    ids, parent = np.unique(cells.ids >> 2, return_inverse=True)
    count = len(ids)
    children = np.full((count, 4), -1)
    children[parent, cells.ids & 3] = np.arange(len(parent))
    children = -np.sort(-children, axis=1)
    present = children >= 0
    weights = cells.weights[children] * present
    rows = np.zeros((count, 4, 4))
    rows[:, 0] = weights / weights.sum(axis=1, keepdims=True)
    rows[:, 1:] = (np.eye(4)[1:] - np.eye(4)[0]) * present[:, 1:, None]
    places = np.column_stack([np.arange(count), count + np.arange(3 * count).reshape(count, 3)])
    split = vstack(
        [
            _sparse(rows[:, 0], children, len(parent)),
            _sparse(rows[:, 1:].reshape(-1, 4), children.repeat(3, axis=0), len(parent)),
        ]
    )

    grid = ducc0.healpix.Healpix_Base(cells.nside // 2, "NEST")
    innovations, variances = [], np.empty(count)
    for start in range(0, count, BLOCK):
        centre = np.arange(start, min(start + BLOCK, count))
        wanted = np.column_stack([grid.neighbors(ids[centre]), ids[centre]])
        block = np.searchsorted(ids, wanted).clip(max=count - 1)
        source = block[:, PARENT]
        used = (ids[block] == wanted)[:, PARENT] & present[source, ROW]
        used &= (ROW == 0) | (source <= centre[:, None])
        mixes = np.ascontiguousarray(rows[source, ROW] * used[..., None])
        members = covariance.cells.take(children[block].reshape(len(centre), -1), axis=0)
        values, own = np.empty((len(centre), 3, len(ROW))), variances[start : start + BLOCK]
        fill_innovations(values, own, mixes, members, covariance.table, covariance.step, float(level))
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError("The covariance of neighbouring pixels is not positive definite")
        kept = used[:, -3:]
        columns = places[source, ROW].repeat(3, axis=0)[kept.ravel()]
        innovations.append(_sparse(values[kept], columns, 4 * count))
    centres = np.einsum("pc,pcx->px", rows[:, 0], cells.centres[children])
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    parents = _Cells(cells.nside // 2, ids, centres, weights.sum(axis=1), variances)
    return parents, split, vstack(innovations)


SIDES = np.array([0, 2, 4, 6])  # the neighbours that share a side
# A block's 24 numbers: nine means, the differences of the four sides, and the centre's own.
PARENT = np.concatenate([np.arange(9), SIDES.repeat(3), [8, 8, 8]])
ROW = np.concatenate([np.zeros(9, int), np.tile([1, 2, 3], 5)])
MEANS, NUMBERS, CHILDREN = 9, 24, 36


@kernel()
def fill_covariance(covariance: Floats, cells: Floats, table: Floats, step: float) -> None:
    """Fill in the covariance between cells.

    `cells` are (x, y, z, own variance); `table` is the covariance at every `step` of the chord.
    """
    for i in range(len(cells)):
        covariance[i, i] = cells[i, 3]
        for j in range(i):
            cosine = cells[i, 0] * cells[j, 0] + cells[i, 1] * cells[j, 1] + cells[i, 2] * cells[j, 2]
            apart = min(np.sqrt(max(2 - 2 * cosine, 0.0)) / step, len(table) - 1.0)
            below = min(int(apart), len(table) - 2)
            value = table[below] + (apart - below) * (table[below + 1] - table[below])
            covariance[i, j] = covariance[j, i] = value


@kernel(fastmath={"contract"})
def fill_innovations(
    innovations: Floats,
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
                    total -= root[i, j] * innovations[block, row, j]
                innovations[block, row, i] = total / root[i, i] * used[i]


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
