"""Bring streamed maps onto the footprint: templates average, counts add up."""

from dataclasses import dataclass, field

import numpy as np

from hybrid_mpi.files.maps.grid import Grid, shift
from hybrid_mpi.files.maps.reader import MapStream
from hybrid_mpi.files.markers import Extremes


@dataclass
class Regridded:
    values: np.ndarray  # NaN where nothing was observed
    coverage: np.ndarray | None = None  # the share observed and unmasked, if sub-pixels were merged
    extremes: Extremes = field(default_factory=Extremes)  # of the file's own values inside the mask
    zeros: int = 0  # likewise
    ones: int = 0
    observed: int = 0
    total: float = 0.0  # of the whole file, masked or not

    def tally(self, values: np.ndarray) -> None:
        self.extremes.add(values)
        self.zeros += int(np.count_nonzero(values == 0))
        self.ones += int(np.count_nonzero(values == 1))
        self.observed += len(values)


def average(stream: MapStream, grid: Grid) -> dict[str, Regridded]:
    """Means over observed sub-pixels, weighted by the mask. A coarser map repeats its values."""
    if stream.nside >= grid.nside:
        return _accumulate(stream, grid, add_up=False)
    parents = grid.pixels >> shift(grid.nside, stream.nside)
    needed = np.zeros(12 * stream.nside**2)
    needed[parents] = 1
    coarse = Grid(stream.nside, needed)
    _, slots, _ = coarse.locate(stream.nside, parents)
    results = _accumulate(stream, coarse, add_up=False)
    for result in results.values():
        result.values = result.values[slots]
    return results


def add_up(stream: MapStream, grid: Grid) -> dict[str, Regridded]:
    """Sums over the sub-pixels that are observed and not masked."""
    return _accumulate(stream, grid, add_up=True)


def _accumulate(stream: MapStream, grid: Grid, *, add_up: bool) -> dict[str, Regridded]:
    size, bits = len(grid.pixels), shift(stream.nside, grid.nside)
    results = {
        key: Regridded(np.zeros(size), np.zeros(size)) if bits else Regridded(np.full(size, np.nan))
        for key in stream.keys
    }
    for pixels, maps in stream.chunks():
        inside, slots, weights = grid.locate(stream.nside, pixels)
        for key, result in results.items():
            if add_up:
                result.total += float(np.nansum(maps[key]))
            values = maps[key][inside]
            seen = ~np.isnan(values)
            values = values[seen]
            result.tally(values)
            if result.coverage is None:
                result.values[slots[seen]] = values
            else:
                np.add.at(result.values, slots[seen], values if add_up else values * weights[seen])
                np.add.at(result.coverage, slots[seen], weights[seen])
    for result in results.values():
        if result.coverage is not None:
            result.values[result.coverage == 0] = np.nan
            if not add_up:
                # The clip undoes rounding, so that a constant map stays constant.
                ends = result.extremes
                result.values = np.clip(result.values / result.coverage, ends.lowest, ends.highest)
            result.coverage = np.minimum(result.coverage / (1 << bits), np.maximum(grid.coverage, 1.0))
    return results
