"""The one reader for HEALPix maps. It streams them, so a map need never be held at its own Nside."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import ducc0
import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import MapSource
from hybrid_mpi.files import desi
from hybrid_mpi.files.access import option, reading
from hybrid_mpi.files.formats.arrays import ColumnTable
from hybrid_mpi.files.formats.base import Columns, SkyRegions, Table, listing, whole_numbers, with_gaps
from hybrid_mpi.files.formats.moc import is_multi_order, multi_order
from hybrid_mpi.files.formats.text import TextTable
from hybrid_mpi.files.formulas.formula import Formula
from hybrid_mpi.files.limits import CHUNK_VALUES, MAX_TEXT_MAP_VALUES
from hybrid_mpi.files.maps import layout as map_layout
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.layout import ScrambleTest, SeenPixels, pixel_column
from hybrid_mpi.files.markers import unobserved_pixels
from hybrid_mpi.files.tables import open_source, source_digest

Chunk = tuple[np.ndarray, dict[str, np.ndarray]]
"""NESTED pixel numbers, and each map's float64 values there, NaN where unobserved."""


class MapStream(Protocol):
    nside: int
    keys: list[str]

    def chunks(self) -> Iterator[Chunk]: ...


class DerivedMaps:
    """The maps that `derive` works out from each chunk of a file's. By default they have the file's keys."""

    def __init__(
        self, file: MapStream, derive: Callable[[Columns], Columns], keys: Iterable[str] | None = None
    ) -> None:
        self._file, self._derive = file, derive
        self.nside, self.keys = file.nside, list(file.keys if keys is None else keys)

    def chunks(self) -> Iterator[Chunk]:
        return ((pixels, self._derive(maps)) for pixels, maps in self._file.chunks())


def file_settings(source: MapSource) -> tuple[Any, ...]:
    """Sources that agree in these are columns of one `MapFile`."""
    content = source.array or source.path
    joined = getattr(source, "join", None)
    return content, source.hdu, source.ordering, source.frame, source.nside, source.pixel_column, joined


def open_map_table(source: MapSource, key: str, nside: int = 1) -> Table:
    """One row a pixel. A multi-order map is flattened finely enough for an analysis at `nside`."""
    table = open_source(source, key)
    if map_layout.holds_alm(table):
        raise InputError(
            "holds a_ℓm, not pixels. Only the map of a [clean.tracers.NAME] table may, in HEALPix's FITS "
            "layout. Make a map of it with healpy.alm2map."
        )
    if desi.is_imaging(table, source.path):
        table = desi.ImagingMaps(table)
    if not isinstance(table, SkyRegions) and is_multi_order(table):
        table = multi_order(table)
    if isinstance(table, SkyRegions):
        if not (table.has_values or map_layout.is_mask(key)):
            raise InputError(f"is {table.kind}, which holds a footprint and no values. Give it as the mask.")
        if key == "sky.counts":
            raise InputError("is a multi-order map, whose cells differ in area. Count at one Nside.")
        if source.ordering == "ring":
            raise InputError(f"is {table.kind}, which is always NESTED. Remove {option(key, 'ordering')}.")
        table.flatten(nside)
    return (table.sideways() if map_layout.could_be_full_sky(len(table.names)) else None) or table


class MapFile:
    """The maps of one file, by config key. Opening reads the header only, except for text.

    `nside` is that of the analysis, which a mask needs to know.
    """

    def __init__(self, sources: Mapping[str, MapSource], *, nside: int = 1) -> None:
        self.sources = dict(sources)
        self.keys = list(sources)
        source = self.sources[self.keys[0]]
        self.path, self.name = source.path, source.path.name
        self.label = listing(self.keys, most=3)
        with reading(self.label, self.path):
            self._table = table = open_map_table(source, self.keys[0], nside)
            self._pixel_column = pixel_column(table, source, self.keys)
        self.header, self.warnings = table.header, list(table.warnings)
        self.outline = table if isinstance(table, SkyRegions) and not table.has_values else None
        faults: list[str] = []
        self.columns: dict[str, str] = {}  # a formula stands in a column's place
        self._formulas: dict[str, Formula] = {}
        for key in self.keys:
            attempt(faults, partial(self._choose_column, key))
        layout_faults: list[str] = []
        ordering = attempt(
            layout_faults, lambda: map_layout.find_ordering(table, source, self.keys, self.warnings)
        )
        own_nside = attempt(layout_faults, lambda: self._find_nside(source))
        faults += [f"{self.label}: {self.path}: {fault}" for fault in layout_faults]
        if faults or ordering is None or own_nside is None:
            raise InputError(*faults)
        self.ordering, self.nside = ordering, own_nside
        self.frame = map_layout.find_frame(table, source, self.keys, self.warnings)
        vouched = isinstance(table, SkyRegions) or product.is_ours(self.header)
        self._checked = vouched and ordering.upper() == self.header.get("ORDERING")
        if table.is_wide_mask or source.has_bits:
            self._check_bits(source, self.keys[0])

    def digest(self) -> str:
        return source_digest(self.sources[self.keys[0]])

    def column_named(self, name: str) -> str | None:
        return next((column for column in self._table.names if column.casefold() == name.casefold()), None)

    def highest_coverage(self, column: str) -> float:
        return map_layout.highest_coverage(self._table, column)

    def bits_set(self) -> str:
        """A sentence for a fault. It reads the file again."""
        key = self.keys[0]
        with reading(self.label, self.path):
            columns = (stored[self.columns[key]] for _, stored in self._stored_chunks())
            return list_bits(values[~self._unobserved(key, values)] for values in columns)

    def add_column(self, key: str, column: str) -> None:
        """Stream one more column, under a key that is not in the config."""
        self.keys.append(key)
        self.columns[key] = column

    def chunks(self) -> Iterator[Chunk]:
        """Pixels that no map observes may be left out. Faults name the file."""
        nested, rings = self.ordering == "nested", ducc0.healpix.Healpix_Base(self.nside, "RING")
        tests = (
            {} if self._checked else {key: ScrambleTest(self.nside, nested=nested) for key in self.sources}
        )
        with reading(self.label, self.path):
            for pixels, stored in self._stored_chunks():
                values = {key: self._observed(key, stored) for key in self.columns}
                for key, test in tests.items():
                    test.add(pixels, values[key])
                yield pixels if nested else rings.ring2nest(pixels.astype(np.int64, copy=False)), values
        self._checked = True
        if scrambled := [key for key, test in tests.items() if test.looks_scrambled()]:
            self.warnings.append(
                f"looks scrambled as {self.ordering.upper()}, and is smoother as "
                f"{'RING' if nested else 'NESTED'}. Check {map_layout.settings(scrambled, 'ordering')}."
            )

    def _choose_column(self, key: str) -> None:
        source = self.sources[key]
        with reading(key, self.path):
            if text := getattr(source, "formula", None):
                self._formulas[key], self.columns[key] = Formula(self._table, text, "formula"), text
            else:
                self.columns[key] = map_layout.value_column(self._table, source, key, self._pixel_column)

    def _check_bits(self, source: MapSource, key: str) -> None:
        where, setting = f"{key}: {self.path}", option(key, "bits")
        if not map_layout.is_mask(key):
            raise InputError(f"{where}: a bit mask can only serve as the mask.")
        if source.above is not None:
            raise InputError(f"{where}: {option(key, 'above')} does not go with bits. Remove it.")
        if self.outline or self.columns[key] == self._pixel_column:
            raise InputError(f"{where}: only lists its pixels, and has no bits. Remove {setting}.")
        if not source.bits and self._table.omits_zeros:
            raise InputError(
                f"{where}: is a bit mask that leaves out the pixels without a bit. Set {setting} to "
                f"the bits that mean observed.{self.bits_set()}"
            )

    def _needed(self) -> tuple[list[str], list[str]]:
        """The columns to read as numbers, and those to read as text."""
        numbers = [name for key, name in self.columns.items() if key not in self._formulas]
        numbers += [name for formula in self._formulas.values() for name in formula.numbers]
        texts = [name for formula in self._formulas.values() for name in formula.texts]
        return [*numbers, *filter(None, [self._pixel_column])], texts

    def _find_nside(self, source: MapSource) -> int:
        table = self._table
        if isinstance(table, TextTable):
            # Its length may be all that gives the Nside, so it is parsed now, and only once.
            table = _in_memory(table, self._needed()[0] or table.names[:1])
        self._data: Table = table
        return map_layout.find_nside(table, source, self.keys, indexed=self._pixel_column is not None)

    def _stored_chunks(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Rising pixel numbers in the file's own ordering, and the columns as stored."""
        numbers, texts = self._needed()
        names = [*numbers, *texts]
        table = self._data if set(names) <= set(self._data.names) else self._table
        seen = (
            SeenPixels(self.nside, map_layout.settings(list(self.sources), "nside"))
            if self._pixel_column
            else None
        )
        done = 0
        for chunk in table.chunks(names, text=texts):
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

    def _observed(self, key: str, chunk: Columns) -> np.ndarray:
        if formula := self._formulas.get(key):
            known = {
                name: with_gaps(chunk[name], self._unobserved(key, chunk[name])) for name in formula.numbers
            }
            values = formula(chunk | known)
            return np.where(np.isfinite(values), values, np.nan)
        stored, source = chunk[self.columns[key]], self.sources.get(key)
        if self.columns[key] == self._pixel_column:
            return np.ones(len(stored))  # a mask that only lists its pixels
        known_at, values = ~self._unobserved(key, stored), np.full(len(stored), np.nan)
        stored = stored[known_at]
        values[known_at] = observed_by_bits(stored, source, key) if source and source.has_bits else stored
        return values

    def _unobserved(self, key: str, stored: np.ndarray) -> np.ndarray:
        return unobserved_pixels(stored, self.sources.get(key), self.header.get("BAD_DATA"))


def _in_memory(table: TextTable, names: list[str]) -> Table:
    loaded = ColumnTable(table.read(list(dict.fromkeys(names)), max_values=MAX_TEXT_MAP_VALUES))
    loaded.header = table.header
    return loaded


def observed_by_bits(stored: np.ndarray, source: MapSource, key: str) -> np.ndarray:
    if stored.dtype.kind in "if" and np.any(stored < 0 if stored.dtype.kind == "f" else stored == -1):
        raise InputError(
            f"holds {stored[stored < 0].max():g}, which would count as having nearly every bit. "
            f"If it marks missing data, set {option(key, 'unobserved')}."
        )
    cells = _bytes(stored)
    wanted = _has_any(cells, source.bits, option(key, "bits")) if source.bits else np.ones(len(cells), bool)
    return wanted & ~_has_any(cells, source.veto_bits or (), option(key, "veto_bits"))


def list_bits(chunks: Iterable[np.ndarray]) -> str:
    """A sentence on the bits that are set; empty if the values are not whole numbers."""
    try:
        counts = sum(
            np.unpackbits(_bytes(stored), axis=1, bitorder="little").sum(axis=0) for stored in chunks
        )
    except InputError:
        return ""
    words = [f"{bit} ({count:,} pixels)" for bit, count in enumerate(np.atleast_1d(counts)) if count]
    return f" The bits that are set: {listing(words, most=64)}." if words else ""


def _bytes(stored: np.ndarray) -> np.ndarray:
    """A row for each pixel, with the lowest bits first."""
    if stored.dtype.kind != "V":
        try:
            stored = whole_numbers(stored)
        except InputError as error:
            raise InputError(f"is not a bit mask: it holds {error}") from None
        stored = stored.astype(stored.dtype.newbyteorder("<"))
    return np.ascontiguousarray(stored).view(np.uint8).reshape(len(stored), stored.dtype.itemsize)


def _has_any(cells: np.ndarray, bits: Sequence[int], setting: str) -> np.ndarray:
    found = np.zeros(len(cells), bool)
    for bit in bits:
        if bit >= 8 * cells.shape[1]:
            raise InputError(
                f"has bits 0 to {8 * cells.shape[1] - 1}, but {setting} asks for {bit}. "
                "Give a bit's number, not its value."
            )
        found |= cells[:, bit // 8] & (1 << bit % 8) != 0
    return found
