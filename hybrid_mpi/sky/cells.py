"""A map's largest scales, as its means in a few hundred cells, whose covariance can be written out in full.

That allows what a pseudo-spectrum cannot: to leave out any set of patterns, with exactly the modes that they
take. The cost does not grow with Nside.
"""

from collections.abc import Mapping

import ducc0
import numpy as np
from scipy import linalg, sparse, special

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.spectra import FIRST_ELL

CELLS = 450
TRUSTED_ELL = 1.9  # in units of the cells' Nside: about a third of their modes lie below it
CELL_BANDS = 9
SUBDIVISION = 4  # a smoothed map is held on cells that are so many times narrower
RANK_TOLERANCE = 1e-4


class Cells:
    """The footprint's pixels, gathered in about `CELLS` pixels of a coarser HEALPix grid of any Nside."""

    def __init__(self, footprint: Footprint) -> None:
        self.footprint, self.directions = footprint, footprint.directions()
        self.nside = min(footprint.nside, max(round((CELLS / 12 / footprint.f_sky) ** 0.5), 1))
        # A ragged footprint touches more cells than its area would fill.
        while (index := self._grouped(self.nside)).max() > 1.15 * CELLS:
            self.nside = min(self.nside - 1, round(self.nside * (CELLS / index.max()) ** 0.5))
        self.index, self._averaging = index, self._averager(index)
        self.coverage = np.bincount(index, footprint.coverage)
        self.size = len(self.coverage)
        centroids = self._averaging @ self.directions
        lengths = np.linalg.norm(centroids, axis=1)
        self.centres = centroids / lengths[:, None]
        self._squared_radius = float(np.average(2 * (1 - lengths), weights=self.coverage))
        self.fine_index = self._grouped(min(SUBDIVISION * self.nside, footprint.nside))
        self._fine_averaging = self._averager(self.fine_index)
        self._fine_centres = self._fine_averaging @ self.directions
        self._fine_centres /= np.linalg.norm(self._fine_centres, axis=1)[:, None]

    def _grouped(self, nside: int) -> Integers:
        pixels = ducc0.healpix.Healpix_Base(nside, "RING").vec2pix(self.directions)
        return (np.cumsum(np.bincount(pixels) > 0, dtype=np.int32) - 1)[pixels]

    def _averager(self, index: Integers) -> sparse.csc_array:
        shares = self.footprint.coverage / np.bincount(index, self.footprint.coverage)[index]
        return sparse.csc_array((shares, index, np.arange(len(index) + 1)))

    def means(self, values: Floats) -> Floats:
        """The mean of a map in each cell."""
        return self._averaging @ values

    def smoothed(self, means: Floats, width: float) -> Floats:
        """Maps (map, cell) under a Gaussian whose σ is `width` cells. Read the result at `fine_index`."""
        sigma = width * np.sqrt(np.pi / 3) / self.nside
        kernel = np.exp((self.centres @ self._fine_centres.T - 1) / sigma**2) * self.coverage[:, None]
        return means @ kernel / kernel.sum(axis=0)

    def white_variance(self) -> Floats:
        """The variance of each cell's mean, for a field with C_ℓ = 1."""
        return self.means(self.footprint.coverage) / self.coverage / self.footprint.pixel_area

    def covariances(self, edges: Integers) -> Floats:
        """The covariance (band, cell, cell) of the means, for C_ℓ = 1 in each band from ℓ = 2."""
        separations = np.arccos((self.centres @ self.centres.T).clip(-1, 1))
        step = 0.05 / edges[-1]
        nodes = np.rint(separations / step).astype(int)
        cosines = np.cos(step * np.arange(nodes.max() + 1))
        tables, (previous, legendre) = (
            np.zeros((len(edges) - 1, len(cosines))),
            (np.ones_like(cosines), cosines),
        )
        for ell in range(FIRST_ELL, edges[-1]):
            previous, legendre = legendre, ((2 * ell - 1) * cosines * legendre - (ell - 1) * previous) / ell
            window = np.exp(-ell * (ell + 1) * self._squared_radius / 2)
            tables[np.searchsorted(edges, ell, "right") - 1] += (
                (2 * ell + 1) / (4 * np.pi) * window * legendre
            )
        return tables.take(nodes, axis=1)


class CellLikelihood:
    """The restricted Gaussian likelihood of a map's cell means, which is blind to the patterns in `ignored`.

    It tells the spectrum up to ℓ = `split`. The power in the next octave and that in all smaller scales are
    nuisance amplitudes. `noise` is the shot-noise variance of a whole pixel.
    """

    def __init__(self, cells: Cells, means: Floats, noise: float, guess: Floats) -> None:
        self.split = self.split_of(cells)
        edges = np.unique(np.geomspace(FIRST_ELL, self.split, CELL_BANDS + 1).round().astype(int))
        ell = np.arange(len(guess))
        response = (2 * ell + 1.0) * ((edges[:-1, None] <= ell) & (ell < edges[1:, None]))
        self.response = response / response.sum(axis=1, keepdims=True)
        top = min(2 * self.split, len(guess) - 1)
        self.nuisance = guess[[(self.split + top) // 2, top]]

        # In these units a white field has the same variance in every cell.
        white = cells.white_variance()
        self._unit = 1 / np.sqrt(white)
        bands = cells.covariances(np.append(edges, top)) * np.outer(self._unit, self._unit)
        # All multipoles together make a white field. The cells' window is only approximate, hence the floor.
        values, vectors = np.linalg.eigh(np.eye(cells.size) - bands.sum(axis=0))
        self._kernels = np.concatenate([bands, [(vectors * values.clip(min=0.05)) @ vectors.T]])
        self._noise, self._means = noise / cells.coverage / white, means * self._unit
        self.ignored = self._constant = self._unit[:, None] / np.linalg.norm(self._unit)

    @staticmethod
    def split_of(cells: Cells) -> int:
        return round(TRUSTED_ELL * cells.nside)

    def _whitener(self, amplitudes: Floats) -> Floats:
        covariance = np.tensordot(amplitudes, self._kernels, 1)
        # Rounding the separations can leave a tiny negative mode under a very steep spectrum.
        covariance[np.diag_indices_from(covariance)] += self._noise + 1e-3 * covariance.diagonal()
        values = linalg.cholesky(covariance, lower=True, check_finite=False)
        return linalg.lapack.dtrtri(values, lower=True)[0]

    def __call__(self, amplitudes: Floats) -> tuple[float, Floats, Floats]:
        try:
            whitener = self._whitener(amplitudes)
        except linalg.LinAlgError:
            return np.inf, np.zeros(len(amplitudes)), np.eye(len(amplitudes))
        basis, triangle = np.linalg.qr(whitener @ self.ignored)
        lost = whitener.T @ basis
        precision = whitener.T @ whitener - lost @ lost.T
        weighted = precision @ self._means
        spread = self._kernels @ weighted
        volume = np.log(np.abs(triangle.diagonal())).sum() - np.log(whitener.diagonal()).sum()
        gradient = (np.tensordot(self._kernels, precision) - spread @ weighted) / 2
        # The mean of the observed and the expected information needs no product of two large matrices.
        return float(volume + self._means @ weighted / 2), gradient, spread @ precision @ spread.T / 2

    def ignore(
        self,
        amplitudes: Floats,
        patterns: Mapping[tuple[str, ...], Floats],
        known: set[tuple[str, ...]],
        chances: tuple[float, float],
    ) -> set[tuple[str, ...]]:
        """Set `ignored` to the groups of `patterns` (pattern, cell) that are `known` or stand out; name them.

        The group that chance explains worst is taken, until none is below the first of `chances`. The second
        holds for a group whose key shares all its names, after the first word, with groups that were taken.
        """
        whitener = self._whitener(amplitudes)
        keys, sizes = list(patterns), [len(rows) for rows in patterns.values()]
        columns = (np.concatenate(list(patterns.values())) * self._unit).T
        columns -= self._constant @ (self._constant.T @ columns)
        whitened, residual = whitener @ columns, whitener @ self._means
        whitened /= np.linalg.norm(whitened, axis=0).clip(min=1e-12)
        groups = dict(zip(keys, np.split(whitened, np.cumsum(sizes)[:-1], axis=1), strict=True))
        taken: set[tuple[str, ...]] = set()
        found = [
            newest := _orthonormal(whitener @ self._constant / np.linalg.norm(whitener @ self._constant))
        ]

        def surprise(key: tuple[str, ...]) -> float:
            if not (basis := _orthonormal(groups[key])).size:
                return -np.inf
            related = len(key) > 1 and set(key[1:]) <= {name for other in taken for name in other[1:]}
            chance = special.chdtrc(basis.shape[1], square := np.sum((residual @ basis) ** 2))
            return np.log(chances[related]) - (np.log(chance) if chance > 1e-300 else -690 - square)

        waiting = [key for key in keys if key in known]
        while True:
            whitened -= newest @ (newest.T @ whitened)
            room = len(residual) // 2 - sum(each.shape[1] for each in found)
            if waiting:
                best = waiting.pop()
            else:
                scores = {
                    key: surprise(key) for key in keys if key not in taken and groups[key].shape[1] <= room
                }
                if max(scores.values(), default=0) <= 0:
                    break
                best = max(scores, key=scores.__getitem__)
            taken.add(best)
            found.append(newest := _orthonormal(groups[best])[:, : max(room, 0)])
        self.ignored = np.linalg.qr(linalg.solve_triangular(whitener, np.hstack(found), lower=True))[0]
        return taken


def _orthonormal(columns: Floats) -> Floats:
    """A basis for what is left of columns that were of unit length before a projection."""
    squares, axes = np.linalg.eigh(columns.T @ columns)
    real = squares > RANK_TOLERANCE**2
    return columns @ (axes[:, real] / np.sqrt(squares[real]))
