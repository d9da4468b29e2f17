"""Stream the galaxies or random points of one or many files, and count the rows that are dropped."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
from tqdm import tqdm

from hybrid_mpi.common.console import LINE_PAUSE, Console
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import CatalogueSource, Frame
from hybrid_mpi.files.access import data_files, decoding, option, parquet_parts, reading
from hybrid_mpi.files.catalogues.positions import Positions, doubts, redshift_column
from hybrid_mpi.files.catalogues.shot_noise import CopyFinder, WeightTally
from hybrid_mpi.files.formats.base import Columns, listing
from hybrid_mpi.files.formulas.arithmetic import single
from hybrid_mpi.files.formulas.formula import Formula, parse_cut
from hybrid_mpi.files.limits import MAX_CATALOGUE_ROWS
from hybrid_mpi.files.maps.frames import rotation
from hybrid_mpi.files.markers import LARGEST_VALUE, Extremes
from hybrid_mpi.files.tables import open_table

BAR_DELAY = 0.5  # seconds; a small catalogue shows nothing
MAX_REDSHIFT = 20.0  # above this it is a velocity, or a mark such as 99
OFF_SPHERE = "with a position off the sphere"
TOO_FAR = f"with z > {MAX_REDSHIFT:g}"
_MOST_FAULTS = 10


@contextmanager
def row_progress(name: str, rows: Sequence[int | None]) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each chunk's rows. `rows` are each file's, where they are known."""
    total = None if None in rows else sum(filter(None, rows))
    if sys.stderr.isatty():
        with tqdm(
            desc=name[:24], total=total, unit="row", unit_scale=True, delay=BAR_DELAY, leave=False, ncols=79
        ) as bar:
            yield bar.update
        return
    started = last = time.monotonic()
    done = 0

    def advance(count: int) -> None:
        nonlocal done, last
        done += count
        if (now := time.monotonic()) >= last + LINE_PAUSE:
            last, whole = now, f" of {total:,}" if total else ""
            Console().say(f"{name}: {done:,}{whole} rows read, {done / (now - started):,.0f} a second")

    yield advance


@dataclass(frozen=True)
class Points:
    """The rows of one chunk that were kept."""

    kept: np.ndarray  # one flag for each row of the chunk; the other arrays hold the kept rows only
    file: int  # its place among the catalogue's files
    frame: Frame
    longitude: np.ndarray  # degrees
    latitude: np.ndarray
    weight: np.ndarray
    redshift: np.ndarray | None
    columns: Columns  # the further ones asked for

    def pixels(self, nside: int, *, frame: Frame | None = None, nest: bool = False) -> np.ndarray:
        if frame in (None, self.frame):
            return hp.ang2pix(nside, self.longitude, self.latitude, nest=nest, lonlat=True)
        assert frame is not None
        directions = hp.ang2vec(self.longitude, self.latitude, lonlat=True).T
        return hp.vec2pix(nside, *(rotation(self.frame, frame) @ directions), nest=nest)


class CatalogueFile:
    """Faults give the cause alone."""

    def __init__(self, path: Path, source: CatalogueSource, key: str, *, need_redshift: bool) -> None:
        self.path, self._key = path, key
        self.table = table = open_table(path, hdu=source.hdu, key=key)
        if (table.rows or 0) > MAX_CATALOGUE_ROWS:
            raise InputError(f"has {table.rows:,} rows, and the limit is {MAX_CATALOGUE_ROWS:,}.")
        faults: list[str] = []
        positions = attempt(faults, lambda: Positions(table, source, key))
        self.redshift_column = None
        if need_redshift or source.redshift is not None:
            self.redshift_column = attempt(faults, lambda: redshift_column(table, source, key))
        weights = (partial(Formula, table, str(text), option(key, "weight")) for text in source.weight)
        self.weights = [found for bind in weights if (found := attempt(faults, bind))]
        cuts = (partial(parse_cut, table, text, option(key, "cut")) for text in source.cut)
        self.cuts = [found for bind in cuts if (found := attempt(faults, bind))]
        if faults or positions is None:
            raise InputError(*faults)
        self.positions = positions
        self.shell_cuts: list[Formula] = []
        self._further: dict[str, Formula] = {}
        self._labels: dict[str, str] = {}
        self._needed()

    def read_also(self, name: str, text: str, setting: str, *, may_be_text: bool) -> None:
        if may_be_text and self.table.has(text) and self.table.holds_text(self.table.find(text, setting)):
            self._labels[name] = self.table.find(text, setting)
        else:
            self._further[name] = Formula(self.table, text, setting)
        self._needed()

    def test_also(self, name: str, text: str, setting: str) -> None:
        self._further[name] = parse_cut(self.table, text, setting)
        self.shell_cuts.append(self._further[name])
        self._needed()

    def chunks(
        self, file: int, dropped: Counter[str], operands: dict[str, list[Extremes]]
    ) -> Iterator[Points]:
        """Adds to `dropped` by the first reason that applies, and to the further formulas' `operands`."""
        numbers, texts = self._needed()
        for chunk in self.table.chunks([*numbers, *texts], text=texts):
            with np.errstate(over="ignore", invalid="ignore"):
                points = self._select(chunk, file, dropped)
            for name, formula in self._further.items():
                ends = operands.setdefault(name, [Extremes() for _ in formula.operands])
                counted = np.flatnonzero(points.kept)[np.isfinite(points.columns[name])]
                for extremes, operand in zip(ends, formula.operands, strict=False):
                    extremes.add(operand(chunk)[counted].astype(float))
            yield points

    def _needed(self) -> tuple[list[str], list[str]]:
        """The columns to read as numbers, and those to read as text."""
        positions, formulas = self.positions, [*self.weights, *self.cuts, *self._further.values()]
        numbers = [name for name in (positions.ra, positions.dec) if name not in positions.text_columns]
        numbers += [*filter(None, [self.redshift_column]), *(x for each in formulas for x in each.numbers)]
        texts = [
            *positions.text_columns,
            *self._labels.values(),
            *(x for each in formulas for x in each.texts),
        ]
        if both := set(texts) & set(numbers):
            raise InputError(
                f"column {both.pop()} is used both as text and as numbers. Check {option(self._key, 'cut')}."
            )
        return numbers, texts

    def _select(self, chunk: Columns, file: int, dropped: Counter[str]) -> Points:
        for name in (self.positions.ra, self.positions.dec, self.redshift_column, *self._labels.values()):
            if name:
                single(name, chunk[name])
        kept = np.ones(len(chunk[self.positions.ra]), bool)

        def require(condition: np.ndarray, reason: str) -> None:
            dropped[reason] += int(np.count_nonzero(kept & ~condition))
            np.logical_and(kept, condition, out=kept)

        for cut in self.cuts:
            require(cut(chunk), f"by the cut {cut.text!r}")
        longitude, latitude, on_sphere = self.positions.degrees(chunk)
        require(np.isfinite(longitude) & np.isfinite(latitude), "without a position")
        require(on_sphere, OFF_SPHERE)
        redshift = chunk[self.redshift_column].astype(float) if self.redshift_column else None
        if redshift is not None:
            require(~np.isnan(redshift), "without a redshift")
            require(redshift > 0, "with z ≤ 0")
            require(redshift <= MAX_REDSHIFT, TOO_FAR)
        weight = np.ones(len(kept))
        for formula in self.weights:
            factor = formula(chunk)
            require(np.abs(factor) < LARGEST_VALUE, f"without a value of {formula.label}")
            require(factor >= 0, f"with a negative {formula.label}")
            weight *= factor
        return Points(
            kept=kept,
            file=file,
            frame=self.positions.frame,
            longitude=longitude[kept] % 360,
            latitude=latitude[kept].clip(-90, 90),
            weight=weight[kept],
            redshift=None if redshift is None else redshift[kept],
            columns={name: formula(chunk)[kept] for name, formula in self._further.items()}
            | {name: chunk[column][kept] for name, column in self._labels.items()},
        )


def catalogue_files(source: CatalogueSource, key: str) -> list[Path]:
    """List a catalogue's files in the order of reading, with each folder replaced by its files."""
    files: dict[Path, Path] = {}
    for path in source.path:
        with reading(key, path), decoding():
            for file in (parquet_parts(path) or data_files(path)) if path.is_dir() else [path]:
                if file.resolve() in files:
                    raise InputError(f"{file.name} is given twice, so its rows would count twice.")
                files[file.resolve()] = file
    return list(files.values())


class Catalogue:
    """Some faults, such as doubtful units, show only after the last row: write nothing final before then.

    `key` is its config key or option; without one, faults name the options of a command's own input.
    """

    def __init__(self, source: CatalogueSource, *, need_redshift: bool = False, key: str = "") -> None:
        self.source, self.key = source, key
        randoms = key.endswith("randoms")
        self.noun, self.plural = ("random point", "randoms") if randoms else ("galaxy", "galaxies")
        self.parts: list[CatalogueFile] = []
        faults: list[str] = []
        for path in catalogue_files(source, key):
            if len(faults) < _MOST_FAULTS:
                attempt(faults, partial(self._open, path, need_redshift))
        if faults or (faults := self._disagreements()):
            raise InputError(*faults[:_MOST_FAULTS])
        self.frame, self.redshift_column = self.parts[0].positions.frame, self.parts[0].redshift_column
        self.label = listing([str(path) for path in source.path], most=3)
        self.name = listing([path.name for path in source.path], most=3)
        self.rows = 0
        self.dropped: Counter[str] = Counter()  # by the first reason that applied
        self._operands: dict[str, list[Extremes]] = {}
        self._weights = WeightTally()

    def has(self, column: str) -> bool:
        return self.parts[0].table.has(column)

    def read_also(self, name: str, text: str, setting: str, *, may_be_text: bool = False) -> None:
        """Put a column or a formula into each chunk's `columns`, under `name`."""
        for part in self.parts:
            with reading(self.key, part.path):
                part.read_also(name, text, setting, may_be_text=may_be_text)

    def test_also(self, name: str, text: str, setting: str) -> None:
        """Put whether each row passes a cut into each chunk's `columns`, under `name`. No row is dropped."""
        for part in self.parts:
            with reading(self.key, part.path):
                part.test_also(name, text, setting)

    def marker(self, name: str) -> float | None:
        """A mark for missing data that went into the values of `name`, once they have been read."""
        return next((x for ends in self._operands[name] if (x := ends.marker()) is not None), None)

    def chunks(self) -> Iterator[Points]:
        self.rows, self.dropped, self._operands = 0, Counter(), {}
        self._weights, copies = WeightTally(), CopyFinder()
        with row_progress(self.name, [part.table.rows for part in self.parts]) as advance:
            for file, part in enumerate(self.parts):
                with reading(self.key, part.path):
                    earlier_rows = self.rows
                    for points in part.chunks(file, self.dropped, self._operands):
                        if part.weights:
                            rows = self.rows - earlier_rows + 1 + np.flatnonzero(points.kept)
                            self._weights.add(points.weight, part.path, rows)
                        copies.add(points.longitude, points.latitude)
                        self.rows += len(points.kept)
                        yield points
                        advance(len(points.kept))
                    if faults := part.positions.doubts():
                        raise InputError(*faults)
                    if original := copies.end_file(part.path):
                        self._repeated(part, original)
        with reading(self.key, self.label):
            self._check()

    @property
    def notes(self) -> list[str]:
        """Complete once the rows have been read."""
        columns = list(dict.fromkeys(part.positions.describe() for part in self.parts))
        columns += [f"redshift {self.redshift_column}"] if self.redshift_column else []
        weights = [formula.label for formula in self.parts[0].weights]
        if len(weights) > 1:
            weights = [text if self.has(text) else f"({text})" for text in weights]
        columns += [f"weight {' × '.join(weights)}"] if weights else []
        files = f" from {len(self.parts):,} files" if len(self.parts) > 1 else ""
        return [
            f"{self.name}: {'; '.join(columns)}",
            f"{self.rows:,} rows read{files}, {self.rows - self.dropped.total():,} kept",
            *(f"{count:,} dropped {reason}" for reason, count in self.dropped.items() if count),
        ]

    @property
    def warnings(self) -> list[str]:
        first, found = self.parts[0], []
        unused = [name for name in first.table.names if name.lower().startswith("weight")]
        if unused and not first.weights:
            found.append(f"{listing(unused)} not used. To weight the rows, set {option(self.key, 'weight')}.")
        found += [
            f"the cut {cut.text!r} drops no row. Text must match in letter case too."
            for cut in first.cuts
            if cut.excludes_text and not self.dropped[f"by the cut {cut.text!r}"]
        ]
        found += self._weights.warnings(option(self.key, "cut"))
        own = {
            x: part.path.name
            for part in self.parts
            for x in (*part.table.warnings, *part.positions.warnings())
        }
        return [*(f"{name}: {text}" for text, name in own.items()), *(f"{self.name}: {x}" for x in found)]

    def _repeated(self, part: CatalogueFile, original: Path) -> None:
        """Galaxies may have been observed twice, but randoms that repeat are always a mistake."""
        finding = (
            f"holds the same positions as {original}. They count twice, and make the shot noise seem lower "
            "than it is. Leave one of the two out."
        )
        if self.plural == "randoms":
            raise InputError(finding)
        part.table.warnings.append(finding)

    def _open(self, path: Path, need_redshift: bool) -> None:
        with reading(self.key, path):
            self.parts.append(CatalogueFile(path, self.source, self.key, need_redshift=need_redshift))

    def _disagreements(self) -> list[str]:
        ignored = {name.casefold() for name in self.source.ignore or ()}

        def columns(part: CatalogueFile) -> dict[str, str]:
            names = [*part.table.names, *part.table.unlisted]
            return {name.casefold(): name for name in names if name.casefold() not in ignored}

        first, faults = self.parts[0], []
        for part in self.parts[1:]:
            ours, theirs = columns(first), columns(part)
            where = f"{self.key}: {part.path}" if self.key else part.path
            if odd := [name for key, name in (ours | theirs).items() if (key in ours) != (key in theirs)]:
                faults.append(
                    f"{where}: its columns are not those of {first.path}: only one has {listing(odd)}. If "
                    f"both are parts of one catalogue, name those columns in {option(self.key, 'ignore')}."
                )
            elif part.positions.frame != first.positions.frame:
                faults.append(f"{where}: its positions are in another frame than those of {first.path}.")
        return faults

    def _check(self) -> None:
        kept, setting = self.rows - self.dropped.total(), partial(option, self.key)
        faults = doubts([part.positions for part in self.parts])
        if self.dropped[OFF_SPHERE] > 0.01 * (kept + self.dropped[OFF_SPHERE]):
            faults.append(
                f"{self.dropped[OFF_SPHERE]:,} of {self.rows:,} rows lie off the sphere. Check "
                f"{setting('ra')}, {setting('dec')} and {setting('units')}; "
                f"if they mark missing positions, remove them with {setting('cut')}."
            )
        if self.dropped[TOO_FAR] > kept:
            faults.append(
                f"column {self.redshift_column} is mostly above {MAX_REDSHIFT:g}. Is it a velocity or "
                f"a magnitude? Check {setting('redshift')}."
            )
        if kept == 0 and not faults:
            faults.append(f"no {self.noun} is left: {'; '.join(self.notes[1:])}.")
        if faults:
            raise InputError(*faults)
