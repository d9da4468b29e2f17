"""The one reader for HEALPix maps. It streams them, so a map need never be held at its own Nside."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Protocol

import healpy as hp
import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import MapSource
from hybrid_mpi.files.access import reading
from hybrid_mpi.files.formats.arrays import ColumnTable
from hybrid_mpi.files.formats.base import Table, listing
from hybrid_mpi.files.formats.text import TextTable
from hybrid_mpi.files.limits import CHUNK_VALUES, MAX_TEXT_MAP_VALUES
from hybrid_mpi.files.maps import layout as map_layout
from hybrid_mpi.files.maps.pixel_lists import SeenPixels, pixel_column
from hybrid_mpi.files.maps.scrambling import ScrambleTest
from hybrid_mpi.files.tables import open_source, source_digest

# UNSEEN is −1.6375e30, give or take the rounding of float32 or of a text file.
_SENTINEL_SIZE = 9.9e29

Chunk = tuple[np.ndarray, dict[str, np.ndarray]]
"""NESTED pixel numbers, and each map's float64 values there, NaN where unobserved."""


class MapStream(Protocol):
    nside: int
    keys: list[str]

    def chunks(self) -> Iterator[Chunk]: ...


def file_settings(source: MapSource) -> tuple[Any, ...]:
    """Sources that agree in these are columns of one `MapFile`."""
    content = source.array or source.path
    return content, source.hdu, source.ordering, source.frame, source.nside, source.pixel_column


class MapFile:
    """The maps of one file, by config key. Opening reads the header only, except for text."""

    def __init__(self, sources: Mapping[str, MapSource]) -> None:
        self.sources = dict(sources)
        self.keys = list(sources)
        source = self.sources[self.keys[0]]
        self.path = source.path
        self.label = listing(self.keys, most=3)
        with reading(self.label, self.path):
            self._table = open_source(source, self.keys[0])
            self.warnings = list(self._table.warnings)
            if map_layout.could_be_full_sky(len(self._table.names)):
                self._table = self._table.sideways() or self._table
            self._pixel_column = pixel_column(self._table, source, self.keys)
        faults: list[str] = []
        self.columns: dict[str, str] = {}
        for key in self.keys:
            attempt(faults, partial(self._choose_column, key))
        layout_faults: list[str] = []
        ordering = attempt(
            layout_faults, lambda: map_layout.find_ordering(self._table, source, self.keys, self.warnings)
        )
        nside = attempt(layout_faults, lambda: self._find_nside(source))
        faults += [f"{self.label}: {self.path}: {fault}" for fault in layout_faults]
        if faults or ordering is None or nside is None:
            raise InputError(*faults)
        self.ordering, self.nside = ordering, nside
        self.frame = map_layout.find_frame(self._table, source, self.keys, self.warnings)
        self._checked = False

    def digest(self) -> str:
        return source_digest(self.sources[self.keys[0]])

    def column_named(self, name: str) -> str | None:
        return next((column for column in self._table.names if column.casefold() == name.casefold()), None)

    def add_column(self, key: str, column: str) -> None:
        """Stream one more column, under a key that is not in the config."""
        self.keys.append(key)
        self.columns[key] = column

    def chunks(self) -> Iterator[Chunk]:
        """Pixels that no map observes may be left out. Faults name the file."""
        nested = self.ordering == "nested"
        tests = (
            {} if self._checked else {key: ScrambleTest(self.nside, nested=nested) for key in self.sources}
        )
        with reading(self.label, self.path):
            for pixels, stored in self._stored_chunks():
                values = {key: self._observed(key, stored[column]) for key, column in self.columns.items()}
                for key, test in tests.items():
                    test.add(pixels, values[key])
                yield pixels if nested else hp.ring2nest(self.nside, pixels), values
        self._checked = True
        if scrambled := [key for key, test in tests.items() if test.looks_scrambled()]:
            self.warnings.append(
                f"looks scrambled as {self.ordering.upper()}, and is smoother as "
                f"{'RING' if nested else 'NESTED'}. Check {map_layout.settings(scrambled, 'ordering')}."
            )

    def _choose_column(self, key: str) -> None:
        with reading(key, self.path):
            self.columns[key] = map_layout.value_column(
                self._table, self.sources[key], key, self._pixel_column
            )

    def _find_nside(self, source: MapSource) -> int:
        table = self._table
        if isinstance(table, TextTable):
            # Its length may be all that gives the Nside, so it is parsed now, and only once.
            names = [*self.columns.values(), *filter(None, [self._pixel_column])] or table.names[:1]
            table = _in_memory(table, names)
        self._data: Table = table
        return map_layout.find_nside(table, source, self.keys, indexed=self._pixel_column is not None)

    def _stored_chunks(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Rising pixel numbers in the file's own ordering, and the columns as stored."""
        names = [*self.columns.values(), *filter(None, [self._pixel_column])]
        table = self._data if set(names) <= set(self._data.names) else self._table
        seen = (
            SeenPixels(self.nside, map_layout.settings(list(self.sources), "nside"))
            if self._pixel_column
            else None
        )
        done = 0
        for chunk in table.chunks(names):
            sizes = {values.size for values in chunk.values()}
            if len(sizes) > 1:
                raise InputError("has columns of different lengths.")
            for start in range(0, size := sizes.pop(), CHUNK_VALUES):
                part = {name: values.ravel()[start : start + CHUNK_VALUES] for name, values in chunk.items()}
                if seen and self._pixel_column:
                    pixels, order = seen.add(part[self._pixel_column])
                    yield pixels, {name: values[order] for name, values in part.items()}
                elif done + size <= 12 * self.nside**2:
                    yield np.arange(done + start, done + min(size, start + CHUNK_VALUES)), part
            done += size
        if not seen and done != 12 * self.nside**2:
            raise InputError(f"has {done:,} values, but Nside {self.nside} needs {12 * self.nside**2:,}.")

    def _observed(self, key: str, stored: np.ndarray) -> np.ndarray:
        if self.columns[key] == self._pixel_column:
            return np.ones(len(stored))  # a mask that only lists its pixels
        marked = self.sources[key].unobserved if key in self.sources else None
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(float)
            unobserved = ~(np.abs(values) < _SENTINEL_SIZE)
            if stored.dtype.kind == "i" and stored.dtype.itemsize >= 4:
                unobserved |= stored == np.iinfo(stored.dtype).min  # what UNSEEN becomes as an integer
            for marker in (
                self._table.header.get("BAD_DATA"),
                *(marked if isinstance(marked, tuple) else [marked]),
            ):
                if isinstance(marker, int | float):
                    unobserved |= stored == float(marker)  # compared in the file's own precision
        values[unobserved] = np.nan
        return values


def _in_memory(table: TextTable, names: list[str]) -> Table:
    loaded = ColumnTable(table.read(list(dict.fromkeys(names)), max_values=MAX_TEXT_MAP_VALUES))
    loaded.header = table.header
    return loaded
