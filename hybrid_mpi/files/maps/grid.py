"""The pixels of the analysis, and how maps are brought onto them: templates average, counts add up."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.access import option, reading
from hybrid_mpi.files.limits import MAX_BLOCK_BYTES
from hybrid_mpi.files.maps.reader import Chunk, MapFile, MapStream
from hybrid_mpi.files.markers import Extremes

_OVERSHOOT = 0.01  # how far rounding, or the ringing of harmonic smoothing, leaves a mask outside 0…1


def shift(fine_nside: int, coarse_nside: int) -> int:
    """The bits to drop from a NESTED pixel number to get its parent's."""
    return 2 * (fine_nside.bit_length() - coarse_nside.bit_length())


class MaskStream:
    """A mask's observed pixels, with their coverage."""

    def __init__(self, file: MapFile) -> None:
        self.file, self.nside, self.keys = file, file.nside, file.keys
        self.fractional = False  # known once it has been read

    def chunks(self) -> Iterator[Chunk]:
        key = self.keys[0]
        above = self.file.sources[key].above
        highest = self.file.highest_coverage(self.file.columns[key])
        for pixels, maps in self.file.chunks():
            values = maps[key] if above is None else (maps[key] > above).astype(float)
            outside = (values < -_OVERSHOOT) | (values > highest + _OVERSHOOT)
            if outside.any():
                bits = self.file.bits_set() if values[outside][0] % 1 == 0 else ""
                raise InputError(
                    f"{key}: {self.file.path}: holds {values[outside][0]:g}, but a mask is the "
                    "observed share of each pixel, from 0 to 1. To keep the pixels above some value, "
                    f"set {option(key, 'above')}."
                    + (
                        f" For a bit mask, set {option(key, 'bits')} or {option(key, 'veto_bits')}.{bits}"
                        if bits
                        else ""
                    )
                )
            observed = values > 0
            values = np.minimum(values[observed], highest)
            self.fractional |= bool(np.any(values != 1))
            yield pixels[observed], {key: values}


def mean_coverage(mask: MapStream, nside: int) -> np.ndarray:
    """The mask as a full NESTED map at another Nside."""
    coarser = min(nside, mask.nside)
    bits = shift(mask.nside, coarser)
    total = np.zeros(12 * coarser**2)
    for pixels, maps in mask.chunks():
        np.add.at(total, pixels >> bits, maps[mask.keys[0]])
    if bits:
        total /= 1 << bits
    return total if coarser == nside else np.repeat(total, 1 << shift(nside, coarser))


class Grid:
    """Values on it are arrays with one slot for each of `pixels`, which are NESTED and rising."""

    def __init__(self, nside: int, coverage: np.ndarray, mask: MaskStream | None = None) -> None:
        """`coverage` is a full NESTED map. `mask` is read again if a finer map needs its sub-pixels."""
        self.nside = nside
        self.pixels = np.flatnonzero(coverage > 0)
        self.coverage = coverage[self.pixels]
        self._slots = np.zeros(len(coverage), np.int32)  # from 1, so that the unobserved sky takes no memory
        self._slots[self.pixels] = np.arange(1, len(self.pixels) + 1)
        self._mask = mask
        self._sub_pixels: dict[int, np.ndarray] = {}

    @classmethod
    def full_sky(cls, nside: int) -> "Grid":
        return cls(nside, np.ones(12 * nside**2))

    def locate(self, nside: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find which NESTED pixels are unmasked, and their slots and coverage. `nside` is ours or finer."""
        slots = self._slots[pixels >> shift(nside, self.nside)] - 1
        inside = np.flatnonzero(slots >= 0)
        slots = slots[inside].astype(np.int64)
        level = min(nside, self._mask.nside) if self._mask else self.nside
        if level <= self.nside:
            return inside, slots, self.coverage[slots]
        within = (pixels[inside] >> shift(nside, level)) & ((1 << shift(level, self.nside)) - 1)
        coverage = self._sub_pixel_coverage(level)[slots, within].astype(float)
        unmasked = coverage > 0
        return inside[unmasked], slots[unmasked], coverage[unmasked]

    def _sub_pixel_coverage(self, nside: int) -> np.ndarray:
        if nside in self._sub_pixels:
            return self._sub_pixels[nside]
        mask = self._mask
        assert mask is not None
        per_pixel, merged = 1 << shift(nside, self.nside), shift(mask.nside, nside)
        size = len(self.pixels) * per_pixel
        dtype = np.dtype("u1" if merged == 0 and not mask.fractional else "f4" if size > 2**25 else "f8")
        with reading(mask.keys[0], mask.file.path):
            if size * dtype.itemsize > MAX_BLOCK_BYTES:
                raise InputError(
                    f"needs {size * dtype.itemsize:,} bytes to be applied at Nside {nside}, and the limit is "
                    f"{MAX_BLOCK_BYTES:,}. Degrade the mask or the maps first."
                )
            table = np.zeros(size, dtype)
        for pixels, maps in mask.chunks():
            slots = self._slots[pixels >> shift(mask.nside, self.nside)].astype(np.int64) - 1
            at = slots * per_pixel + ((pixels >> merged) & (per_pixel - 1))
            np.add.at(table, at[slots >= 0], (maps[mask.keys[0]][slots >= 0] / (1 << merged)).astype(dtype))
        self._sub_pixels[nside] = table.reshape(-1, per_pixel)
        return self._sub_pixels[nside]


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


def average(stream: MapStream, grid: Grid, precision: DTypeLike = float) -> dict[str, Regridded]:
    """Means over observed sub-pixels, weighted by the mask. A coarser map repeats its values."""
    if stream.nside >= grid.nside:
        return _accumulate(stream, grid, add_up=False, precision=precision)
    parents = grid.pixels >> shift(grid.nside, stream.nside)
    needed = np.zeros(12 * stream.nside**2)
    needed[parents] = 1
    coarse = Grid(stream.nside, needed)
    _, slots, _ = coarse.locate(stream.nside, parents)
    results = _accumulate(stream, coarse, add_up=False, precision=precision)
    for result in results.values():
        result.values = result.values[slots]
    return results


def add_up(stream: MapStream, grid: Grid) -> dict[str, Regridded]:
    """Sums over the sub-pixels that are observed and not masked."""
    return _accumulate(stream, grid, add_up=True)


def _accumulate(
    stream: MapStream, grid: Grid, *, add_up: bool, precision: DTypeLike = float
) -> dict[str, Regridded]:
    size, bits = len(grid.pixels), shift(stream.nside, grid.nside)
    results = {
        key: Regridded(np.zeros(size), np.zeros(size))
        if bits
        else Regridded(np.full(size, np.nan, precision))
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
            result.values = result.values.astype(precision, copy=False)
            result.coverage = np.minimum(result.coverage / (1 << bits), np.maximum(grid.coverage, 1.0))
    return results
