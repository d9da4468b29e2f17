"""Stream a catalogue's galaxies, and count the rows that are dropped."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import healpy as hp
import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import CatalogueSource, Frame
from hybrid_mpi.files.access import option, reading
from hybrid_mpi.files.catalogues.angles import Positions
from hybrid_mpi.files.catalogues.columns import redshift_column
from hybrid_mpi.files.catalogues.cuts import parse_cut
from hybrid_mpi.files.formats.base import Columns, listing
from hybrid_mpi.files.limits import MAX_CATALOGUE_ROWS
from hybrid_mpi.files.maps.frames import rotation
from hybrid_mpi.files.tables import open_table

Found = TypeVar("Found")

MAX_REDSHIFT = 20.0  # above this it is a velocity, or a mark such as 99
_OFF_SPHERE = "with a position off the sphere"
_TOO_FAR = f"with z > {MAX_REDSHIFT:g}"


@dataclass(frozen=True)
class Galaxies:
    """The rows of one chunk that were kept."""

    kept: np.ndarray  # one flag for each row of the chunk; the other arrays hold the kept rows only
    frame: Frame
    longitude: np.ndarray  # degrees
    latitude: np.ndarray
    weight: np.ndarray
    redshift: np.ndarray | None
    columns: Columns  # the extra ones asked for

    def pixels(self, nside: int, *, frame: Frame | None = None, nest: bool = False) -> np.ndarray:
        if frame in (None, self.frame):
            return hp.ang2pix(nside, self.longitude, self.latitude, nest=nest, lonlat=True)
        assert frame is not None
        directions = hp.ang2vec(self.longitude, self.latitude, lonlat=True).T
        return hp.vec2pix(nside, *(rotation(self.frame, frame) @ directions), nest=nest)


class Catalogue:
    """Some faults, such as doubtful units, show only after the last row: write nothing final before then.

    `key` is the catalogue's config key; without one, faults name command-line options.
    """

    def __init__(
        self,
        source: CatalogueSource,
        *,
        need_redshift: bool = False,
        extra: Sequence[str] = (),
        key: str = "",
    ) -> None:
        self.source, self._key = source, key
        with reading(key, source.path):
            self._table = table = open_table(source.path, hdu=source.hdu, key=key)
            if (table.rows or 0) > MAX_CATALOGUE_ROWS:
                raise InputError(f"has {table.rows:,} rows, and the limit is {MAX_CATALOGUE_ROWS:,}.")
            faults: list[str] = []

            def each(find: Callable[[Any, str], Found], wanted: Sequence[Any], setting: str) -> list[Found]:
                found = (attempt(faults, partial(find, item, option(key, setting))) for item in wanted)
                return list(filter(None, found))

            positions = attempt(faults, lambda: Positions(table, source, key))
            self.redshift_column = None
            if need_redshift or source.redshift is not None:
                self.redshift_column = attempt(faults, lambda: redshift_column(table, source, key))
            self._weights = each(table.find, source.weight, "weight")
            extras = each(table.find, extra, "template")
            self._cuts = each(partial(parse_cut, table), source.cut, "cut")
            if faults or positions is None:
                raise InputError(*faults)
            self._positions, self.frame = positions, positions.frame
            self._extra = dict(zip(extra, extras, strict=True))
            self._numbers = [
                name for name in (positions.ra, positions.dec) if name not in positions.text_columns
            ]
            self._numbers += [*filter(None, [self.redshift_column]), *self._weights, *extras]
            self._numbers += [cut.column for cut in self._cuts if not cut.on_text]
            self._text = [*positions.text_columns, *(cut.column for cut in self._cuts if cut.on_text)]
            if both := set(self._text) & set(self._numbers):
                raise InputError(
                    f"column {both.pop()} is used both as text and as numbers. Check {option(key, 'cut')}."
                )
        self.rows = 0
        self.dropped: Counter[str] = Counter()  # by the first reason that applied

    def chunks(self) -> Iterator[Galaxies]:
        self.rows, self.dropped = 0, Counter()
        with reading(self._key, self.source.path):
            for chunk in self._table.chunks([*self._numbers, *self._text], text=self._text):
                with np.errstate(over="ignore", invalid="ignore"):
                    galaxies = self._select(chunk)
                yield galaxies
            self._check()

    def row_pixels(self, nside: int, *, frame: Frame | None = None) -> Iterator[np.ndarray]:
        """The RING pixel of every row in the file's order, a chunk at a time; −1 for a dropped row."""
        for galaxies in self.chunks():
            pixels = np.full(len(galaxies.kept), -1, np.int64)
            pixels[galaxies.kept] = galaxies.pixels(nside, frame=frame)
            yield pixels

    @property
    def notes(self) -> list[str]:
        """Complete once the rows have been read."""
        columns = [self._positions.describe()]
        columns += [f"redshift {self.redshift_column}"] if self.redshift_column else []
        columns += [f"weight {' × '.join(self._weights)}"] if self._weights else []
        return [
            f"{self.source.path.name}: {'; '.join(columns)}",
            f"{self.rows:,} rows read, {self.rows - self.dropped.total():,} kept",
            *(f"{count:,} dropped {reason}" for reason, count in self.dropped.items() if count),
        ]

    @property
    def warnings(self) -> list[str]:
        found = [*self._table.warnings, *self._positions.warnings()]
        unused = [name for name in self._table.names if name.lower().startswith("weight")]
        if unused and not self._weights:
            found.append(
                f"{listing(unused)} not used. To weight the galaxies, set {option(self._key, 'weight')}."
            )
        found += [
            f"the cut {cut.text!r} drops no row. Text must match in letter case too."
            for cut in self._cuts
            if cut.on_text and cut.bounds[0][0] == "!=" and not self.dropped[f"by the cut {cut.text!r}"]
        ]
        return [f"{self.source.path.name}: {text}" for text in found]

    def _select(self, chunk: Columns) -> Galaxies:
        for name, values in chunk.items():
            if values.ndim != 1:
                raise InputError(f"column {name} holds several values in a row.")
        kept = np.ones(len(chunk[self._positions.ra]), bool)
        self.rows += len(kept)

        def require(condition: np.ndarray, reason: str) -> None:
            self.dropped[reason] += int(np.count_nonzero(kept & ~condition))
            np.logical_and(kept, condition, out=kept)

        for cut in self._cuts:
            require(cut.passes(chunk), f"by the cut {cut.text!r}")
        longitude, latitude, on_sphere = self._positions.degrees(chunk)
        require(np.isfinite(longitude) & np.isfinite(latitude), "without a position")
        require(on_sphere, _OFF_SPHERE)
        redshift = chunk[self.redshift_column].astype(float) if self.redshift_column else None
        if redshift is not None:
            require(~np.isnan(redshift), "without a redshift")
            require(redshift > 0, "with z ≤ 0")
            require(redshift <= MAX_REDSHIFT, _TOO_FAR)
        weight = np.ones(len(kept))
        for name in self._weights:
            require(np.abs(chunk[name].astype(float)) < 1e29, f"without a value of {name}")
            require(chunk[name] >= 0, f"with a negative {name}")
            weight *= chunk[name]
        return Galaxies(
            kept=kept,
            frame=self.frame,
            longitude=longitude[kept] % 360,
            latitude=latitude[kept].clip(-90, 90),
            weight=weight[kept],
            redshift=None if redshift is None else redshift[kept],
            columns={asked: chunk[name][kept].astype(float) for asked, name in self._extra.items()},
        )

    def _check(self) -> None:
        kept, units = self.rows - self.dropped.total(), option(self._key, "units")
        faults = self._positions.doubts()
        if self.dropped[_OFF_SPHERE] > 0.01 * (kept + self.dropped[_OFF_SPHERE]):
            faults.append(
                f"{self.dropped[_OFF_SPHERE]:,} of {self.rows:,} rows lie off the sphere. Check "
                f"{option(self._key, 'ra')}, {option(self._key, 'dec')} and {units}; "
                f"if they mark missing positions, remove them with {option(self._key, 'cut')}."
            )
        if self.dropped[_TOO_FAR] > kept:
            faults.append(
                f"column {self.redshift_column} is mostly above {MAX_REDSHIFT:g}. Is it a velocity or "
                f"a magnitude? Check {option(self._key, 'redshift')}."
            )
        if kept == 0 and not faults:
            faults.append(f"no galaxy is left: {'; '.join(self.notes[1:])}.")
        if faults:
            raise InputError(*faults)
