"""Lets a fit follow the information in a large map, and not its number of pixels.

The terms are chosen on cells, which are larger HEALPix pixels. `pixel_fit` adds what the pixels know.
"""

from dataclasses import dataclass, replace

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.sky.binning import Binning, binned_spectrum
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms

SIDES = [[0, 4], [6, 2]]  # the HEALPix neighbours before and after a cell, along its face's two axes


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


def binned_context(context: Context, grid: Binning) -> Context:
    """The survey as it is on the cells of `grid`."""
    transforms = Transforms(grid.footprint)
    return replace(
        context,
        footprint=grid.footprint,
        transforms=transforms,
        spectra=PseudoSpectra(transforms),
        templates=grid.means_of_each(context.templates),
        spectrum=binned_spectrum(_known_spectrum(context), grid.footprint.nside),
        mean_count=context.mean_count and context.mean_count * grid.side**2,
        regions=None,
        binned_spectrum=None,
    )


class CoarseGrid(Binning):
    """Cells of this `nside`, and the way back from them to the pixels."""

    def __init__(self, fine: Footprint, nside: int) -> None:
        super().__init__(fine, nside)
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

    def add_interpolated(
        self, pixels: Floats, means: Floats | float, values: Floats, slope: float = 1.0
    ) -> None:
        """Add to the `pixels` their cells' `means`, and `slope` × the change of `values` across each cell."""
        before, after = values - values[self._sides[:, 0]], values[self._sides[:, 1]] - values
        # The gentler of the two sides' slopes is taken, so that a step stays a step.
        slopes = slope * np.where(before * after > 0, np.where(abs(before) < abs(after), before, after), 0)
        planes = np.column_stack([means - (slopes * self._centres).sum(axis=0), *slopes])
        _add_planes(pixels, planes, self.cell, self._place, self._offsets)


@kernel()
def _add_planes(values: Floats, planes: Floats, cell: Integers, place: Integers, offsets: Floats) -> None:
    for pixel in range(len(cell)):
        c, k = cell[pixel], place[pixel]
        values[pixel] += np.float32(
            planes[c, 0] + planes[c, 1] * offsets[0, k] + planes[c, 2] * offsets[1, k]
        )


@dataclass(frozen=True, eq=False)
class Refinement:
    """Takes (total, additive) logarithms from the cells to the pixels, where they are in single precision."""

    grid: CoarseGrid
    within: Floats  # how the part of the fit that follows each pixel's own templates varies within the cells
    on_cells: Floats  # that part of the cells' logarithms
    jensen: Floats  # the logarithm of the mean response in each cell, less the mean of the logarithm
    slope: float  # the share of the rest's change from cell to cell that goes on within the cells
    mean: float  # what the pixels add to the logarithm of the mean of a product of the lines

    def __call__(self, logarithms: Floats) -> Floats:
        refined = np.zeros((2, self.grid.fine.size), np.float32)
        for row in np.flatnonzero(logarithms.any(axis=1)):
            means = logarithms[row] - (0 if row else self.jensen)
            self.grid.add_interpolated(refined[row], means, logarithms[row] - self.on_cells[row], self.slope)
        refined[: len(self.within)] += self.within
        return refined.clip(*tuning.LIMITS.T[..., None].astype(np.float32), out=refined)
