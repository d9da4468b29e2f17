"""One input on the footprint, with what was understood of it; and the first of them, the mask."""

from dataclasses import dataclass, field

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import Frame
from hybrid_mpi.files.maps.frames import RotatedMaps
from hybrid_mpi.files.maps.grid import Grid, MaskStream, mean_coverage, shift
from hybrid_mpi.files.maps.reader import MapFile

MASK = "sky.mask"
COUNTS = "sky.counts"
_NOTABLE_LOSS = 0.01


@dataclass
class Layer:
    key: str
    file: MapFile
    values: np.ndarray  # on the footprint, NaN where unobserved
    merging: str  # what happens to sub-pixels, in words
    coverage: np.ndarray | None = None
    sets_area: bool = False  # whether `coverage` replaces the mask's, and does not merely bound it
    variance: np.ndarray | None = None
    suspect_zeros: float = 0.0  # their share of the observed area
    remarks: list[str] = field(default_factory=list)

    def describe(self, nside: int, frame: Frame | None, slots: np.ndarray | slice) -> str:
        file, values = self.file, self.values[slots]
        if file.frame is None:
            frame_words = f"frame not stated, assumed {frame or 'the same for all maps'}"
        else:
            frame_words = file.frame if frame in (None, file.frame) else f"{file.frame}, rotated to {frame}"
        conversion = self.merging if file.nside > nside else "values repeated"
        facts = [
            file.outline.kind if file.outline else f"column {file.columns[self.key]}",
            f"Nside {file.nside}" + (f" → {nside} ({conversion})" if file.nside != nside else ""),
            file.ordering.upper(),
            frame_words,
            f"range {values.min():.4g} to {values.max():.4g}",
            *self.remarks,
        ]
        return f"{self.key}: {file.name}: {', '.join(facts)}"


def read_mask(file: MapFile, nside: int, frame: Frame | None, *, whole_pixels: bool) -> tuple[Grid, Layer]:
    """Read a mask. With `whole_pixels`, rotating it drops its edge pixels, whose counts cannot be split."""
    key = file.keys[0]
    stream = MaskStream(file)
    remarks = []
    if frame and file.frame and file.frame != frame:
        rotated = RotatedMaps(stream, file.frame, frame, Grid.full_sky(nside), is_mask=True)
        coverage = np.zeros(12 * nside**2)
        bits, edge_pixels = shift(rotated.nside, nside), 0
        for pixels, maps in rotated.chunks():
            samples = maps[key].reshape(-1, 1 << bits)
            on_edge = whole_pixels & samples.any(axis=1) & ~samples.all(axis=1)
            coverage[pixels[:: 1 << bits] >> bits] = np.where(on_edge, 0, samples.mean(axis=1))
            edge_pixels += int(on_edge.sum())
        remarks += [f"{edge_pixels:,} pixels on its rotated edge dropped"] if edge_pixels else []
        grid = Grid(nside, coverage)
    else:
        grid = Grid(nside, mean_coverage(stream, nside), stream)
    if len(grid.pixels) == 0:
        cause = "no pixel is above 0. 1 must mean observed."
        if file.sources[key].has_bits:
            cause = f"no pixel has the bits asked for.{file.bits_set()}"
        raise InputError(f"{key}: {file.path}: the mask is empty: {cause}")
    for name, word in (("bits", "observed"), ("veto_bits", "vetoed")):
        if chosen := getattr(file.sources[key], name):
            remarks.append(f"{word} by bit {' or '.join(map(str, chosen))}")
    if (highest := grid.coverage.max()) > 1:
        remarks.append(f"counted from random points, so it scatters up to {highest:.3g}")
    remarks.append(f"covers {grid.coverage.sum() / 12 / nside**2:.2%} of the sky")
    return grid, Layer(key, file, grid.coverage, "coverage averaged", remarks=remarks)


def count_unobserved(layer: Layer, grid: Grid, *, has_mask: bool) -> None:
    lost, size = np.count_nonzero(np.isnan(layer.values)), len(grid.pixels)
    if not has_mask:
        layer.remarks.append(f"covers {1 - lost / size:.2%} of the sky, {lost:,} unobserved pixels dropped")
        return
    layer.remarks.append(f"{lost:,} unobserved pixels dropped from the mask")
    if lost > _NOTABLE_LOSS * size:
        layer.file.warnings.append(
            f"column {layer.file.columns[layer.key]} is unobserved in {lost:,} of the mask's {size:,} pixels "
            f"({lost / size:.1%}), which leave the footprint."
        )
