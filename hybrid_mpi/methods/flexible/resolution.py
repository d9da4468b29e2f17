"""Lets a fit follow the information in a large map, and not its number of pixels.

The full fit is made on cells, which are larger HEALPix pixels. What varies within the cells is fitted apart,
from the differences between the pixels of each cell. Those are independent of the cells' means, and hardly
feel the clustering, so that a plain regression serves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import ducc0
import numpy as np
from scipy.special import chdtri

from hybrid_mpi.common.arrays import Booleans, Floats, Integers, blocks
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.sky.binning import Binning, binned_spectrum
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms

BLOCK = 2**15  # so many pixels stay in the cache
SIDES = [[0, 4], [6, 2]]  # the HEALPix neighbours before and after a cell, along its face's two axes
NEWTON_STEPS = 3


def cell_nside(context: Context) -> int:
    """The Nside of the fit. A large map is binned, and more pixels are joined if shot noise hides them."""
    footprint, spectrum = context.footprint, _known_spectrum(context)
    nside = len(spectrum) // 3
    joined = (footprint.nside // nside) ** 2
    cells, noise = footprint.size // joined, 1 / (context.mean_count * joined) if context.mean_count else 0.0
    while cells > tuning.FEW_CELLS and noise > tuning.NOISY * pixel_variance(spectrum[: 3 * nside]):
        nside, cells, noise = nside // 2, cells // 4, noise / 4
    return nside


def _known_spectrum(context: Context) -> Floats:
    return context.spectrum if context.binned_spectrum is None else context.binned_spectrum


class CoarseGrid(Binning):
    """The survey on cells of this `nside`, as `context`, and the way back from the cells to the pixels."""

    def __init__(self, context: Context, nside: int) -> None:
        super().__init__(context.footprint, nside)
        footprint, side = self.footprint, self.side

        # NESTED numbers interleave the bits of a pixel's two coordinates within its cell.
        self._place = (self.fine.nested_pixels() % side**2).astype(np.min_scalar_type(side**2 - 1))
        bits = np.arange(side**2)[:, None] >> np.arange(2 * int(np.log2(side))) & 1
        self._offsets = np.array([bits[:, k::2] @ 2 ** np.arange(int(np.log2(side))) for k in (0, 1)]) / side
        self._centres = np.array([self.means(axis[self._place]) for axis in self._offsets])
        pixels = footprint.pixels
        around = ducc0.healpix.Healpix_Base(nside, "RING").neighbors(pixels).T[SIDES]
        found = np.searchsorted(pixels, around).clip(max=len(pixels) - 1)
        self._sides = np.where(pixels[found] == around, found, np.arange(len(pixels)))

        transforms, spectrum = Transforms(footprint), binned_spectrum(_known_spectrum(context), nside)
        templates = self.means_of_each(context.templates)
        mean_count = context.mean_count and context.mean_count * side**2
        self.context = replace(
            context,
            footprint=footprint,
            transforms=transforms,
            spectra=PseudoSpectra(transforms),
            templates=templates,
            spectrum=spectrum,
            mean_count=mean_count,
            regions=None,
            binned_spectrum=None,
        )

    def interpolated(self, values: Floats, own: float = 1.0, slope: float = 1.0) -> Floats:
        """Return on the pixels `own` × the cells' `values`, plus `slope` × their change across each cell."""
        before, after = values - values[self._sides[:, 0]], values[self._sides[:, 1]] - values
        # The gentler of the two sides' slopes is taken, so that a step stays a step.
        slopes = slope * np.where(before * after > 0, np.where(abs(before) < abs(after), before, after), 0)
        planes = np.column_stack([own * values - (slopes * self._centres).sum(axis=0), *slopes])
        return _on_pixels(planes, self.cell, self._place, self._offsets)


@kernel()
def _on_pixels(planes: Floats, cell: Integers, place: Integers, offsets: Floats) -> Floats:
    values = np.empty(len(cell))
    for pixel in range(len(cell)):
        c, k = cell[pixel], place[pixel]
        values[pixel] = planes[c, 0] + planes[c, 1] * offsets[0, k] + planes[c, 2] * offsets[1, k]
    return values


@kernel(fastmath={"contract", "arcp"})
def _scores(template: Floats, residual: Floats, cell: Integers, size: int) -> Floats:
    """Each cell's products of the residual with a template, and with its square, which levels off."""
    scores = np.zeros((size, 2))
    for pixel in range(len(cell)):
        x = np.float64(template[pixel])  # however the templates are stored
        scores[cell[pixel], 0] += residual[pixel] * x
        scores[cell[pixel], 1] += residual[pixel] * x * x / (4 + x * x)
    return scores


@dataclass(frozen=True, eq=False)
class FineResponse:
    """The logarithm of the response that the differences within cells show.

    Its mean over a cell is left to the fit on the cells, but for `jensen`, which their templates cannot tell.
    """

    on_pixels: Floats
    on_cells: Floats  # the same function, of the cells' mean templates
    jensen: Floats  # each cell's mean response, over the response to its mean templates
    slopes: Floats  # against each template; 0 unless it stands out
    errors: Floats


@dataclass(frozen=True, eq=False)
class Refinement:
    """Takes (total, additive) logarithms from the cells to the pixels."""

    grid: CoarseGrid
    fine: FineResponse | None
    additive_share: float  # of the `fine` response
    slope: float  # the share of the change from cell to cell that goes on within the cells
    mean: float  # what the `fine` response adds to the logarithm of the multiplicative map's mean

    def __call__(self, logarithms: Floats) -> Floats:
        refined = np.zeros((2, self.grid.fine.size))
        for row, share in enumerate((1, self.additive_share)):
            if self.fine and share:
                rest = logarithms[row] - share * self.fine.on_cells
                refined[row] = self.grid.interpolated(rest, slope=self.slope)
                refined[row] += share * self.fine.on_pixels
            elif logarithms[row].any():
                refined[row] = self.grid.interpolated(logarithms[row], slope=self.slope)
        return refined.clip(tuning.LIMITS[:, :1], tuning.LIMITS[:, 1:], out=refined)


class WithinCells:
    """A multinomial regression of each pixel's share of its cell's galaxies."""

    def __init__(self, context: Context, nside: int) -> None:
        grid = self.grid = CoarseGrid(context, nside)
        self._templates = context.templates
        self._shaped = len(context.templates) - context.regional_terms
        # Whole cells, spread evenly over the footprint, are enough for the response's shape.
        chosen = np.flatnonzero(grid.cell % (1 + grid.fine.size // tuning.FINE_SAMPLE) == 0)
        self._sample = chosen[np.argsort(grid.cell[chosen], kind="stable")]
        self._sampled, self._starts = np.unique(grid.cell[self._sample], return_index=True)

    def fit(self, density: Floats, false_alarm: float) -> FineResponse | None:
        """Fit the response within the cells.

        None if no template stands out, at that chance of a false alarm.
        """
        grid, templates = self.grid, self._templates
        scores = self._scores(density, None, np.arange(len(templates)))
        squares = scores.sum(axis=1) ** 2 / np.square(scores).sum(axis=1).clip(min=1e-6)
        ranked = np.argsort(-squares.max(axis=1))
        if squares.max() < chdtri(1, false_alarm / squares.size):
            return None
        lines = ranked[: max(np.count_nonzero(squares.max(axis=1) > tuning.FINE_SIGMA**2), 1)]
        bent = [int(k) for k in np.flatnonzero(lines < self._shaped)[: tuning.MOST_AXES]]
        products = [(k,) * power for k in bent for power in range(2, tuning.FINE_DEGREE + 1)]
        products += combinations(bent, 2)
        kept, amplitudes, gram, errors = self._fit_sample(density, lines, products)
        products = [product for product, keep in zip(products, kept[len(lines) :], strict=True) if keep]

        def response(maps: Floats) -> Floats:
            values = np.empty(maps.shape[1], np.float32)
            for part in blocks(len(values), BLOCK):
                terms = _terms(maps[lines, part], products)
                values[part] = sum(map(np.multiply, amplitudes.tolist(), terms))
            return values.clip(-tuning.FINE_LIMIT, tuning.FINE_LIMIT, out=values)

        own, share = slice(len(lines)), len(self._sample) / grid.fine.size
        if share < 1:  # the null tests see every pixel, and so must the lines
            pull = self._scores(density, response(templates), lines)[..., 0].sum(axis=1)
            amplitudes[own] += np.linalg.solve(gram[own, own], share * pull)
        slopes = np.zeros((2, len(templates)))
        slopes[:, lines] = np.linalg.solve(gram[own, own], gram[own] @ amplitudes), errors[own] * share**0.5
        slopes[0] *= abs(slopes[0]) > tuning.FINE_SIGMA * slopes[1]
        on_pixels, on_cells = response(templates), response(grid.context.templates)
        return FineResponse(on_pixels, on_cells, grid.means(np.exp(on_pixels)) / np.exp(on_cells), *slopes)

    def refinement(self, density: Floats, fine: FineResponse | None, logarithms: Floats) -> Refinement:
        """How the (total, additive) `logarithms` that were fitted on the cells carry over to the pixels."""
        grid, footprint = self.grid, self.grid.context.footprint
        total, added = footprint.centre(logarithms)
        additive_share = float(
            np.clip(footprint.mean(total * added) / max(footprint.mean(total**2), 1e-300), 0, 1)
        )
        # A response need not slope across the cells: its templates may be as coarse as they are.
        change = grid.interpolated(total - (fine.on_cells if fine else 0), own=0)
        residual, weights = self._residual(density, fine.on_pixels if fine else None)
        slope = float(np.clip(residual @ change / (weights @ grid.sums(change**2) + 1e-300), 0, 1))
        mean = (1 - additive_share) ** 2 * footprint.mean(np.log(fine.jensen)) if fine else 0.0
        return Refinement(grid, fine, additive_share, slope, mean)

    def _residual(self, density: Floats, logarithm: Floats | None) -> tuple[Floats, Floats]:
        """Each pixel's weighted departure from its share of its cell, and the cells' weights."""
        grid = self.grid
        means = grid.means(density).clip(min=0)
        # In a dense cell the clustering, not the shot noise, limits what is learnt.
        unit = 1 / (means + grid.context.footprint.mean(means))
        if logarithm is None:
            residual = density - means[grid.cell]
        else:
            expected = np.exp(logarithm)
            residual = density - expected * (means / grid.means(expected))[grid.cell]
        residual *= unit[grid.cell]
        residual *= grid.fine.coverage
        return residual, means * unit

    def _scores(self, density: Floats, logarithm: Floats | None, indices: Integers) -> Floats:
        """(template, cell, line or square)."""
        residual, weights = self._residual(density, logarithm)
        return np.array(
            [_scores(self._templates[i], residual, self.grid.cell, len(weights)) for i in indices]
        )

    def _fit_sample(
        self, density: Floats, lines: Integers, products: list[tuple[int, ...]]
    ) -> tuple[Booleans, Floats, Floats, Floats]:
        """Which terms stand out on the sample; and their amplitudes, Gram matrix and errors."""
        grid, starts = self.grid, self._starts
        lengths = np.diff(starts, append=len(self._sample))
        means = grid.means(density).clip(min=0)
        unit = np.repeat(1 / (means[self._sampled] + grid.context.footprint.mean(means)), lengths)
        coverage = grid.fine.coverage[self._sample]
        observed = density[self._sample] * coverage * unit
        totals = np.add.reduceat(observed, starts).clip(min=0)
        terms = np.array(list(_terms(self._templates[np.ix_(lines, self._sample)], products)))
        kept, amplitudes = np.ones(len(terms), bool), np.zeros(len(terms))
        for step in range(NEWTON_STEPS):
            logarithm = (amplitudes.astype(np.float32) @ terms).clip(-tuning.FINE_LIMIT, tuning.FINE_LIMIT)
            shares = coverage * np.exp(logarithm)
            shares /= np.repeat(np.add.reduceat(shares, starts), lengths)
            terms -= np.repeat(np.add.reduceat(terms * shares.astype(np.float32), starts, 1), lengths, 1)
            expected = shares * np.repeat(totals, lengths)
            scores = np.add.reduceat(terms * (observed - expected).astype(np.float32), starts, 1).astype(
                float
            )
            gram = (terms * expected.astype(np.float32)) @ terms.T + np.eye(len(terms))
            pull, scatter = scores.sum(axis=1) + (gram - np.eye(len(terms))) @ amplitudes, scores @ scores.T
            while True:
                inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
                amplitudes = inverse @ pull[kept]
                errors = np.sqrt(np.diag(inverse @ scatter[np.ix_(kept, kept)] @ inverse).clip(min=1e-300))
                sigmas = np.where(np.arange(kept.sum()) < len(lines), np.inf, abs(amplitudes) / errors)
                if step < NEWTON_STEPS - 1 or sigmas.min() > tuning.FINE_SIGMA:
                    break
                kept[np.flatnonzero(kept)[sigmas.argmin()]] = False
        return kept, amplitudes, gram[np.ix_(kept, kept)], errors


def _terms(templates: Floats, products: list[tuple[int, ...]]) -> Iterator[Floats]:
    """The templates, and then these `products` of them, in which each levels off at 2σ."""
    lines = templates.astype(np.float32)
    yield from lines
    levelled = {k: lines[k] / np.sqrt(1 + lines[k] ** 2 / 4) for k in set().union(*products)}
    for first, *others in products:
        yield reduce(np.multiply, (levelled[k] for k in others), levelled[first])
