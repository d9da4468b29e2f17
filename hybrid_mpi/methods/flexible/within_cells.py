"""A regression on the differences between the pixels of each cell.

Those are nearly independent of the cells' means and of one another, so one pass over the pixels is enough.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import ducc0
import numpy as np
from scipy.special import chdtri

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.log_density import patch_labels
from hybrid_mpi.methods.flexible.residuals import Contrast, orthonormal, with_doubt
from hybrid_mpi.methods.flexible.resolution import CoarseGrid, binned_context
from hybrid_mpi.methods.flexible.terms import Term, TermLibrary
from hybrid_mpi.sky.observation import Observation

BLOCK = 8192  # so many pixels stay in the cache
SAMPLE = 200_000  # so many show how far the templates range
EVEN = 1e-3  # a template that varies by less within the cells, in its own rms, is as coarse as they are
ROUNDING = 1e-5  # of sums in single precision, with a margin
FAINT = 0.2  # of the mean density: an emptier cell gets no more weight


class Run(NamedTuple):
    """Consecutive cells, and their pixels in the order of the cells."""

    cells: slice
    pixels: Integers
    bounds: Integers
    coverage: Floats

    def means(self, maps: Floats) -> Floats:
        """The mean in each cell, of maps whose last axis is the pixels'."""
        rows = np.ascontiguousarray(maps, np.float32).reshape(-1, len(self.pixels))
        return _cell_means(rows, self.coverage, self.bounds).reshape(*maps.shape[:-1], -1)

    def spread(self, values: Floats) -> Floats:
        """Give each pixel the value of its cell."""
        return values.repeat(np.diff(self.bounds), axis=-1)


class WithinCells:
    """The pixels of a survey, cell by cell. Only in the `uneven` runs of cells does some template vary.

    `sizes` are the cells' numbers of pixels, and `extents` the variance of those pixels' places.
    """

    def __init__(self, context: Context, nside: int) -> None:
        grid = self.grid = CoarseGrid(context.footprint, nside)
        self.context = binned_context(context, grid)
        self._templates, self.noise = context.templates, 1 / (context.mean_count or np.inf)
        self._order = np.argsort(grid.cell, kind="stable").astype(np.int32)
        self._bounds = np.append(0, np.cumsum(np.bincount(grid.cell)))
        edges = np.unique(np.searchsorted(self._bounds, [*range(0, grid.fine.size, BLOCK), grid.fine.size]))
        self.everywhere = [slice(*pair) for pair in pairwise(edges.tolist())]
        self.uneven: list[slice] = []
        self._covariance = np.zeros((len(self._templates), len(self._templates)))
        self.extents, self.sizes = np.empty(grid.footprint.size), np.diff(self._bounds)
        self.patches, base = patch_labels(grid.footprint), ducc0.healpix.Healpix_Base(grid.fine.nside, "RING")
        for run in self.runs(self.everywhere):
            places = base.pix2vec(grid.fine.pixels[run.pixels].astype(np.int64)).T
            places -= run.spread(places[:, run.bounds[:-1]])
            self.extents[run.cells] = np.sum(run.means(places**2) - run.means(places) ** 2, axis=0)
            differences = self.templates(run) - run.spread(self.context.templates[:, run.cells].astype("f4"))
            self._covariance += differences * grid.fine.weights[run.pixels].astype("f4") @ differences.T
            if abs(differences).max() > EVEN:
                self.uneven.append(run.cells)

    def runs(self, parts: Iterable[slice]) -> Iterator[Run]:
        for cells in parts:
            bounds = self._bounds[cells.start : cells.stop + 1]
            pixels = self._order[bounds[0] : bounds[-1]].astype(np.intp)
            yield Run(cells, pixels, bounds - bounds[0], self.grid.fine.coverage[pixels])

    def templates(self, run: Run) -> Floats:
        return self._templates.take(run.pixels, axis=1).astype(np.float32, copy=False)

    def sample(self) -> Floats | None:
        """The templates in some of the pixels, if those differ from the cells'."""
        return self._templates[:, :: 1 + self.grid.fine.size // SAMPLE].astype(float) if self.uneven else None

    def product_mean(self, beta: Floats) -> float:
        """What the pixels add to the cells' logarithm of the mean of Π(1 + β δM)."""
        return float(beta @ self._covariance @ beta - beta**2 @ np.diag(self._covariance)) / 2


@dataclass(frozen=True, eq=False)
class Scores:
    """For a change y in the amplitudes of some columns, ln L = `pull`·y − y·`gram`·y/2."""

    gram: Floats
    pull: Floats

    @classmethod
    def measured(cls, gram: Floats, pull: Floats, scatter: Floats) -> Self:
        """Weight a plain regression by the `scatter` of its pull from cell to cell.

        The clustering makes a smooth column's pull scatter more than a rough one's.
        """
        sizes = np.sqrt(np.diag(gram).clip(min=1e-6))
        squares, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
        seen = squares > ROUNDING
        white, back = (axes[:, seen].T * np.sqrt(squares[seen, None]) ** x * sizes**x for x in (-1, 1))
        variances, turn = np.linalg.eigh(white @ scatter @ white.T)
        # A column that few cells see may scatter too little by chance.
        least = max(np.median(variances) / 2, 1e-6) if seen.any() else 1
        roots = turn.T / np.sqrt(variances.clip(min=least))[:, None]
        return cls((roots @ back).T @ (roots @ back), (roots @ back).T @ (roots @ white @ pull))


class CellRegression:
    """Regresses one map within the `cells`."""

    def __init__(self, cells: WithinCells, observation: Observation) -> None:
        self.cells, self._observation, grid, density = cells, observation, cells.grid, observation.density
        # Of each cell, as `scores` last saw it: its pixels' variance, and of that the galaxies' own and the
        # shot noise, each over the whole that is expected of one pixel; and its density.
        self._roughness = np.zeros((grid.footprint.size, 4))
        self._mean, between = grid.fine.mean(density), grid.footprint.mean(grid.means(density) ** 2)
        within = np.einsum("p,p,p", density, density, grid.fine.weights) - between
        within /= max(1 - grid.footprint.size / grid.fine.size, 1e-6)
        shot_noise = cells.noise * self._mean**2 * grid.fine.size / grid.fine.coverage.sum()
        self._clustering = max((within - shot_noise) / between, 1e-6)

    def scores(
        self, parts: Sequence[slice], model: Callable[[Run], tuple[Floats, Floats]], mean_response: float = 1
    ) -> Scores:
        """Sum up these `parts` of the cells.

        `model` gives the (total, additive) logarithms so far, and the columns, which are spoilt.
        """
        unit, sums = mean_response / self._mean, list[Floats | float]([0, 0, 0])
        density, shot_noise = self._observation.density, self._observation.noise
        for run in self.cells.runs(parts):
            logarithms, columns = model(run)
            response, gain = np.exp(logarithms)
            undone = gain / response
            sky = unit * density[run.pixels] * undone - gain + 1
            variance = 0 * sky if shot_noise is None else shot_noise[run.pixels] * (unit * undone) ** 2
            by_cell = np.empty((len(columns), len(run.bounds) - 1), np.float32)
            noise = self.cells.noise * gain * undone / run.coverage
            given = sky, noise, variance, gain, run.bounds, self._clustering
            _regress(*given, columns, by_cell, self._roughness[run.cells])
            found = columns @ columns.T, by_cell.sum(axis=1), by_cell @ by_cell.T
            sums = [total + part.astype(float) for total, part in zip(sums, found, strict=True)]
        return Scores.measured(*map(np.asarray, sums))

    def contrast(self, added: Floats, unevenness: Floats) -> Contrast:
        """Whether each cell is rougher than its density makes it, which it is less if false galaxies fill it.

        It is measured under the model of the last `scores`, whose additive logarithm is by `added` too high.
        Any error of that model would pass for roughness, so a cell counts little where the `unevenness`,
        the variance of the response within it, passes that of the galaxies.
        """
        cells, (variance, own, shot_noise, density) = self.cells, self._roughness.T
        scale = max(np.sum(variance - shot_noise), 0) / max(own.sum(), 1e-300)
        own, unit = scale * own, np.sqrt(np.maximum(cells.sizes - 1, 1))
        unit *= 1 + unevenness / max(scale * self._clustering, 1e-12)
        gain = 2 * own / density.clip(min=FAINT) / unit
        # The galaxies' own variance is not known well, and follows the shape of a cell.
        known = orthonormal(np.array([own / unit, gain, own / unit * cells.extents]))
        values = (own + shot_noise - variance) / unit
        weighted = gain * (values - known @ values @ known)
        scatter = max(np.sum(np.bincount(cells.patches, weighted) ** 2), weighted @ weighted, 1e-300)
        sigma = np.sqrt(scatter / max(gain @ gain, 1e-300))
        values += gain * added
        nuisances = with_doubt(known, tuning.NOISE_DOUBT * shot_noise / unit / sigma)
        return Contrast((values - known @ values @ known) / sigma, gain / sigma, nuisances)

    def stands_out(self, library: TermLibrary, false_alarm: float) -> bool:
        """Whether the density follows some template or its first bend, at that chance of a false alarm."""
        terms: list[Term] = [((index, 0),) for index in range(len(library.templates))]
        terms += library.bends_of(range(library.shaped), most=1)

        def uncontaminated(run: Run) -> tuple[Floats, Floats]:
            own = library.at(self.cells.templates(run))
            return np.zeros((2, len(run.pixels)), np.float32), np.array([own.column(term) for term in terms])

        found = self.scores(self.cells.uneven, uncontaminated)
        squares = found.pull**2 / np.diag(found.gram).clip(min=1e-6)
        return bool(squares.max() > chdtri(1, false_alarm / len(squares)))


@kernel(fastmath={"contract", "arcp", "reassoc"})
def _cell_means(maps: Floats, coverage: Floats, bounds: Integers) -> Floats:
    means, shares = np.empty((len(maps), len(bounds) - 1), np.float32), np.empty(len(coverage), np.float32)
    for cell in range(len(bounds) - 1):
        first, end = np.uint64(bounds[cell]), np.uint64(bounds[cell + 1])
        area = coverage[first:end].sum()
        for pixel in range(first, end):
            shares[pixel] = coverage[pixel] / area
        for row in range(len(maps)):
            mean = np.float32(0)
            for pixel in range(first, end):
                mean += shares[pixel] * maps[row, pixel]
            means[row, cell] = mean
    return means


@kernel(fastmath={"contract", "arcp", "reassoc"})
def _regress(
    sky: Floats,
    noise: Floats,
    variance: Floats,
    gain: Floats,
    bounds: Integers,
    clustering: float,
    columns: Floats,
    scores: Floats,
    roughness: Floats,
) -> None:
    """Fill in each cell's `scores`. The `columns` end centred and weighted.

    In a cell of density s, a pixel of the corrected `sky` has the variance s·(`noise` + `clustering`·s).
    That weights the pixels of a cell. The cell itself has the weight of s = 1, since one that followed its
    own galaxies would bias a slope by some per cent. A change of the response moves a pixel by its `gain`.
    """
    shares, roots, residuals = np.empty((3, len(sky)), np.float32)
    for cell in range(len(bounds) - 1):
        first, end, mean = np.uint64(bounds[cell]), np.uint64(bounds[cell + 1]), 1.0
        for step in range(2):
            own, total, mean = clustering * max(mean, FAINT), 0.0, 0.0
            for pixel in range(first, end):
                shares[pixel] = 1 / (own + noise[pixel])
                total += shares[pixel]
                mean += shares[pixel] * sky[pixel]
            mean /= total
            if step == 0:
                usual = total
        found, freedom, shot_noise, square = 0.0, 0.0, 0.0, mean**2
        for pixel in range(first, end):
            share = shares[pixel] = shares[pixel] / total
            roots[pixel] = gain[pixel] * np.sqrt(usual * share * max(mean, 0.0))
            residuals[pixel] = gain[pixel] * usual * share * (sky[pixel] - mean)
            found += share * (sky[pixel] - mean) ** 2
            freedom += share * (1 - share)
            shot_noise += share * (1 - share) * variance[pixel]
            square -= share**2 * variance[pixel]
        unit = total / max(mean, FAINT)
        roughness[cell] = (
            unit * found,
            unit * clustering * max(square, 0.0) * freedom,
            unit * shot_noise,
            mean,
        )
    for row in range(len(columns)):
        for cell in range(len(bounds) - 1):
            first, end = np.uint64(bounds[cell]), np.uint64(bounds[cell + 1])
            centre = score = np.float32(0)
            for pixel in range(first, end):
                centre += shares[pixel] * columns[row, pixel]
            for pixel in range(first, end):
                score += (columns[row, pixel] - centre) * residuals[pixel]
                columns[row, pixel] = (columns[row, pixel] - centre) * roots[pixel]
            scores[row, cell] = score
