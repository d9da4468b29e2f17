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
Group = tuple[str, ...]  # the kind of a group of patterns, and then the things that it is made of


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
    """The restricted Gaussian likelihood of the cells' `means`, which is blind to the patterns in `ignored`.

    It tells the spectrum up to ℓ = `split_of(cells)`. The power in the next octave and that in all smaller
    scales are nuisance amplitudes, which start from `guess`. `noise` is a whole pixel's shot-noise variance.
    """

    means: Floats

    def __init__(self, cells: Cells, noise: float, guess: Floats) -> None:
        split, ell = self.split_of(cells), np.arange(len(guess))
        top = min(2 * split, len(guess) - 1)
        edges = np.append(np.unique(np.geomspace(FIRST_ELL, split, CELL_BANDS + 1).round().astype(int)), top)
        averages = (2 * ell + 1.0) * ((edges[:-1, None] <= ell) & (ell < edges[1:, None]))
        self._bands = np.vstack([averages / averages.sum(axis=1, keepdims=True), ell == top])
        self.response, self.nuisance = self._bands[:-2], self._bands[-2:] @ guess

        # In these units a white field has the same variance in every cell.
        white = cells.white_variance()
        self._unit, self._noise = 1 / np.sqrt(white), noise / cells.coverage / white
        bands = cells.covariances(edges) * np.outer(self._unit, self._unit)
        # All multipoles together make a white field. The cells' window is only approximate, hence the floor.
        values, vectors = np.linalg.eigh(np.eye(cells.size) - bands.sum(axis=0))
        self._kernels = np.concatenate([bands, [(vectors * values.clip(min=0.05)) @ vectors.T]])
        self.ignored = self._constant = self._unit[:, None] / np.linalg.norm(self._unit)

    @staticmethod
    def split_of(cells: Cells) -> int:
        return round(TRUSTED_ELL * cells.nside)

    def _whitener(self, amplitudes: Floats) -> Floats:
        covariance = np.tensordot(amplitudes, self._kernels, 1)
        # Rounding the separations can leave a negative mode under a very steep spectrum.
        for jitter in (1e-3, 1e-2, 1e-1, 1.0):
            lifted = covariance + np.diag(self._noise + jitter * covariance.diagonal())
            factor, failed = linalg.lapack.dpotrf(lifted, lower=True)
            if not failed:
                break
        return linalg.lapack.dtrtri(factor, lower=True)[0]

    def __call__(self, amplitudes: Floats) -> tuple[float, Floats, Floats]:
        whitener, means = self._whitener(amplitudes), self.means * self._unit
        basis, triangle = np.linalg.qr(whitener @ self.ignored)
        lost = whitener.T @ basis
        precision = whitener.T @ whitener - lost @ lost.T
        weighted = precision @ means
        spread = self._kernels @ weighted
        volume = np.log(np.abs(triangle.diagonal())).sum() - np.log(whitener.diagonal()).sum()
        gradient = (np.tensordot(self._kernels, precision) - spread @ weighted) / 2
        # The mean of the observed and the expected information needs no product of two large matrices.
        return float(volume + means @ weighted / 2), gradient, spread @ precision @ spread.T / 2

    def chi_squares(
        self, means: Floats, spectrum: Floats, groups: Mapping[Group, Floats]
    ) -> dict[Group, tuple[float, int]]:
        """The χ² of each group of patterns (pattern, cell) in a map's `means`, and its degrees of freedom."""
        fit = _PatternFit(self._whitener(self._bands @ spectrum) * self._unit, means, groups)
        return {key: fit.chi_square(key) for key in groups}

    def ignore(
        self,
        spectrum: Floats,
        groups: Mapping[Group, Floats],
        known: set[Group],
        chances: tuple[float, float],
    ) -> set[Group]:
        """Set `ignored` to the groups of patterns that are `known` or that stand out, and return their keys.

        The group that `spectrum` explains worst is taken, until none is below the first of `chances`. The
        second holds for a group that is made of the same things as those taken. Half the cells stay free.
        """
        whitener = self._whitener(np.append(self.response @ spectrum, self.nuisance))
        fit, taken = _PatternFit(whitener * self._unit, self.means, groups), set[Group]()

        def surprise(key: Group) -> float:
            square, terms = fit.chi_square(key)
            if not terms or key in taken:
                return 0.0
            related = len(key) > 1 and set(key[1:]) <= {name for other in taken for name in other[1:]}
            chance = special.chdtrc(terms, square)
            return np.log(chances[related]) - (np.log(chance) if chance > 1e-300 else -690 - square)

        waiting = sorted(known)
        while (room := len(self.means) // 2 - fit.basis.shape[1]) > 0:
            fitting = (key for key, rows in groups.items() if len(rows) <= room)
            best = waiting.pop() if waiting else max(fitting, key=surprise, default=None)
            if best is None or best in taken or (best not in known and surprise(best) <= 0):
                break
            taken.add(best)
            fit.take(best)
        self.ignored = np.linalg.qr(linalg.solve_triangular(whitener, fit.basis, lower=True))[0]
        return taken


class _PatternFit:
    """A least-squares fit of cell means, which starts with a constant and takes one group at a time."""

    def __init__(self, whitener: Floats, means: Floats, groups: Mapping[Group, Floats]) -> None:
        rows = np.concatenate(list(groups.values()))
        centred = rows - rows.mean(axis=1, keepdims=True)
        centred[np.ptp(rows, axis=1) <= 1e-9 * np.abs(rows).max(axis=1)] = 0
        self._columns, self._means = whitener @ centred.T, whitener @ means
        self._columns /= np.linalg.norm(self._columns, axis=0).clip(min=1e-300)
        ends = np.cumsum([len(each) for each in groups.values()])
        self._groups = dict(zip(groups, np.split(self._columns, ends[:-1], axis=1), strict=True))
        constant = whitener.sum(axis=1, keepdims=True)
        self.basis = constant / np.linalg.norm(constant)
        self._columns -= self.basis @ (self.basis.T @ self._columns)

    def _new_directions(self, key: Group) -> Floats:
        columns = self._groups[key]
        squares, axes = np.linalg.eigh(columns.T @ columns)
        real = squares > RANK_TOLERANCE**2
        return columns @ (axes[:, real] / np.sqrt(squares[real]))

    def chi_square(self, key: Group) -> tuple[float, int]:
        """How much the group would lower the χ², and with how many terms."""
        amplitudes = self._means @ self._new_directions(key)
        return float(amplitudes @ amplitudes), len(amplitudes)

    def take(self, key: Group) -> None:
        new = self._new_directions(key)
        self._columns -= new @ (new.T @ self._columns)
        self.basis = np.hstack([self.basis, new])
