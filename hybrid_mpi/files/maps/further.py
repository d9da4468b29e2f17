"""Further maps, brought onto a footprint that is already settled: values, labels and sums of redshifts."""

from functools import cached_property, partial

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import FRAME_SPELLINGS, MapSource
from hybrid_mpi.files.formats.base import Columns
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.frames import RotatedMaps, frame_warnings
from hybrid_mpi.files.maps.grid import Grid, add_up, average
from hybrid_mpi.files.maps.layers import COUNTS, MASK
from hybrid_mpi.files.maps.reader import DerivedMaps, MapFile, MapStream
from hybrid_mpi.files.maps.templates import read_templates
from hybrid_mpi.sky.footprint import Footprint

_MEAN = "mean"


class FurtherMap:
    """Gives a value for each of `footprint.pixels`, or raises InputError with the place of a hole."""

    def __init__(self, source: MapSource, key: str, footprint: Footprint, frame: str | None) -> None:
        self.file, self.where = MapFile({key: source}), f"{key}: {source.path}"
        self._key, self._footprint, self._frame = key, footprint, FRAME_SPELLINGS.get(frame or "")

    @cached_property
    def _grid(self) -> Grid:
        coverage = np.zeros(12 * self._footprint.nside**2)
        coverage[self._footprint.nested_pixels()] = self._footprint.coverage
        return Grid(self._footprint.nside, coverage)

    @cached_property
    def _slots(self) -> Integers:
        return np.searchsorted(self._grid.pixels, self._footprint.nested_pixels())

    @property
    def warnings(self) -> list[str]:
        """Return the warnings that reading the file has given so far."""
        return [
            *(f"{self.where}: {x}" for x in self.file.warnings),
            *frame_warnings([self.file], self._frame),
        ]

    def values(self) -> Floats:
        """Averaged and rotated as a template is."""
        layer = read_templates(self.file, self._grid, self._frame, has_mask=True)[self._key]
        return self._without_holes(layer.values)

    def totals(self, stream: MapStream) -> dict[str, Floats]:
        """Maps made from the file's, added up as counts are; 0 where they are unobserved."""
        return {key: np.nan_to_num(x.values[self._slots]) for key, x in add_up(stream, self._grid).items()}

    def labels(self, most: int) -> Integers:
        """Whole numbers, of at most `most` kinds. A pixel takes the label that covers most of it."""
        labels = np.empty(0)
        for pixels, maps in self.file.chunks():
            values = maps[self._key]
            if self.file.nside >= self._grid.nside and self.file.frame in (None, self._frame):
                values = values[self._grid.locate(self.file.nside, pixels)[0]]
            labels = np.union1d(labels, values[~np.isnan(values)])
            if len(labels) > most or (labels % 1).any():
                raise InputError(
                    f"{self.where}: must hold whole numbers, a label for each of at most {most} regions. "
                    f"Check {self._key}.column."
                )
        stream: MapStream = DerivedMaps(self.file, partial(_indicators, labels), map(str, labels))
        if self._frame and self.file.frame not in (None, self._frame):
            stream = RotatedMaps(stream, self.file.frame, self._frame, self._grid)  # type: ignore[arg-type]
        shares = np.array([result.values for result in average(stream, self._grid).values()])
        self._without_holes(shares[0] if len(labels) else np.full(len(self._slots), np.nan))
        return labels[shares.argmax(axis=0)][self._slots].astype(np.int64)

    def _without_holes(self, on_grid: Floats) -> Floats:
        values, key = on_grid[self._slots], self._key
        if (holes := np.isnan(values)).any():
            raise InputError(
                f"{self.where}: is unobserved in {self._footprint.locate(holes, self._frame)}. "
                f"Check {key}.ordering and {key}.frame, or narrow {MASK}."
            )
        return values


def _indicators(labels: Floats, maps: Columns) -> Columns:
    """A map for each label: 1 where the file has it, and 0 where it has another."""
    (values,) = maps.values()
    return {str(label): np.where(np.isnan(values), np.nan, values == label) for label in labels}


def read_redshift_sums(
    source: MapSource, footprint: Footprint, frame: str | None, counts: Floats
) -> tuple[Floats, Floats | None] | None:
    """Σw(z − z̄) of the galaxies in `counts`, and each estimator's mean (z − z̄)² if stated; else None."""
    further = FurtherMap(source, COUNTS, footprint, frame)
    file = further.file
    if file.columns[COUNTS].upper() != "COUNTS" or not (column := file.column_named("ARF_I")):
        return None
    file.add_column(_MEAN, column)
    sums = further.totals(DerivedMaps(file, _sums))
    # A finer mask may have hidden some of the file's galaxies.
    share = np.divide(counts, sums[COUNTS], out=np.zeros(len(counts)), where=sums[COUNTS] > 0)
    # The first holds for the file's own pixels. In larger, fuller ones both estimators weigh alike.
    keywords = product.REDSHIFT_SPREADS if file.nside == footprint.nside else product.REDSHIFT_SPREADS[1:] * 2
    stated = all(isinstance(file.header.get(keyword), float) for keyword in keywords)
    return share * sums[_MEAN], np.array([file.header[keyword] for keyword in keywords]) if stated else None


def _sums(maps: Columns) -> Columns:
    return {COUNTS: np.nan_to_num(maps[COUNTS]), _MEAN: np.nan_to_num(maps[_MEAN] * maps[COUNTS])}
