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
from hybrid_mpi.methods.adaptive.neighbours import NUGGET
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import pixel_variance

FEWEST_CELLS = 200  # so few are whitened exactly
TABLE = 2048
REACH = 16  # in cells: beyond the two farthest children of a block of 3 × 3
JITTER = 0.01  # the least share of its variance that is a cell's own
LEVEL_VARIANCE = 100.0  # of a constant, over the field's: predictions do not lean on the map's mean
BLOCK = 512
SIDES = np.array([0, 2, 4, 6])  # the neighbours that share a side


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
        ell = np.arange(len(spectrum))
        window = np.exp(-ell * (ell + 1) * np.pi / 36 * (cells.nside**-2.0 - finest**-2.0))
        self._cells, self._step = cells, min(reach * np.sqrt(np.pi / 3) / cells.nside, 2) / (TABLE - 1)
        cosines = 1 - (self._step * np.arange(TABLE)) ** 2 / 2
        self._table = legval(cosines, spectrum * window * (2 * ell + 1) / (4 * np.pi))
        self._slopes = np.diff(self._table, append=self._table[-1])

    def __call__(self, members: Integers) -> Floats:
        points, diagonal = self._cells.centres[members], np.arange(members.shape[-1])
        apart = np.sqrt(np.maximum(2 - 2 * points @ points.swapaxes(-1, -2), 0)) / self._step
        below = np.minimum(apart.astype(np.intp), TABLE - 1)
        covariance = self._table[below] + (apart - below) * self._slopes[below]
        own = np.maximum(self._cells.variances[members], (1 + JITTER) * self._table[0])
        covariance[..., diagonal, diagonal] = own
        return covariance


class Whitener:
    """For a field of this `spectrum` with white noise of variance `noise` in each pixel. Blind to a constant.

    `sizes` holds how many numbers each scale gives, from the finest.
    """

    def __init__(self, footprint: Footprint, spectrum: Floats, noise: Floats) -> None:
        variance = pixel_variance(spectrum)
        ids = footprint.nested_pixels()
        centres = ducc0.healpix.Healpix_Base(footprint.nside, "NEST").pix2vec(ids)
        own = variance * (1 + NUGGET) + noise
        cells = _Cells(footprint.nside, ids, centres, 1 / (own - variance / 2), own)
        self._stages: list[tuple[csr_array, csr_array]] = []
        while len(cells.ids) > FEWEST_CELLS:
            covariance = _Covariance(cells, spectrum, footprint.nside, REACH)
            cells, split, surprise = _coarsen(cells, covariance, LEVEL_VARIANCE * variance)
            self._stages.append((split, surprise))
        count = len(cells.ids)
        root = np.linalg.cholesky(_Covariance(cells, spectrum, footprint.nside, np.inf)(np.arange(count)))
        inverse = solve_triangular(root, np.eye(count), lower=True)
        others = np.linalg.qr(inverse.sum(axis=1, keepdims=True), mode="complete")[0][:, 1:]
        self._top = (others.T @ inverse).astype(np.float32)
        self.sizes = np.array([*(surprise.shape[0] for _, surprise in self._stages), count - 1])

    def __call__(self, maps: Any) -> Iterator[Any]:
        """Each scale's numbers, for one map or for an array (pixel, map)."""
        for split, surprise in self._stages:
            maps = split @ maps
            yield surprise @ maps
            maps = maps[: len(maps) // 4]
        yield self._top @ maps

    def transposed(self, scales: Sequence[Floats]) -> Floats:
        """The map whose product with any other is that of `scales` with the other's numbers."""
        values = scales[-1] @ self._top
        for (split, surprise), numbers in zip(self._stages[::-1], scales[-2::-1], strict=True):
            both = numbers @ surprise
            both[: len(values)] += values
            values = both @ split
        return values


def _coarsen(cells: _Cells, covariance: _Covariance, level: float) -> tuple[_Cells, csr_array, csr_array]:
    """The parents; the matrix that gives their means, then three differences each; and the surprises."""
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
        ],
        format="csr",
    )

    # A block's 24 numbers: nine means, the differences of the four sides, and the centre's own.
    family = np.concatenate([np.arange(9), SIDES.repeat(3), [8, 8, 8]])
    row = np.concatenate([np.zeros(9, int), np.tile([1, 2, 3], 5)])
    grid = ducc0.healpix.Healpix_Base(cells.nside // 2, "NEST")
    surprises, variances = [], np.empty(count)
    for start in range(0, count, BLOCK):
        centre = np.arange(start, min(start + BLOCK, count))
        wanted = np.column_stack([grid.neighbors(ids[centre]), ids[centre]])
        block = np.searchsorted(ids, wanted).clip(max=count - 1)
        source = block[:, family]
        used = (ids[block] == wanted)[:, family] & present[source, row]
        used &= (row == 0) | (source <= centre[:, None])
        mix = np.zeros((len(centre), 24, 36))
        mix.reshape(-1, 24, 9, 4)[:, np.arange(24), family] = rows[source, row] * used[..., None]
        joint = mix @ covariance(children[block].reshape(-1, 36)) @ mix.swapaxes(1, 2)
        variances[centre] = joint[:, 8, 8]
        joint[:, :9, :9] += level * (used[:, :9, None] & used[:, None, :9])
        joint[:, np.arange(24), np.arange(24)] += ~used
        last = np.linalg.solve(np.linalg.cholesky(joint).swapaxes(1, 2), np.eye(24)[None, :, -3:])
        kept = used[:, -3:]
        values = (last.swapaxes(1, 2) * used[:, None])[kept]
        surprises.append(_sparse(values, places[source, row].repeat(3, axis=0)[kept.ravel()], 4 * count))
    centres = np.einsum("pc,pcx->px", rows[:, 0], cells.centres[children])
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    parents = _Cells(cells.nside // 2, ids, centres, weights.sum(axis=1), variances)
    return parents, split, vstack(surprises, format="csr")


def _sparse(values: Floats, columns: Integers, width: int) -> csr_array:
    kept = np.abs(values) > 1e-9
    ends = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
    parts = values[kept].astype(np.float32), columns[kept].astype(np.int32), ends
    return csr_array(parts, shape=(len(values), width))
