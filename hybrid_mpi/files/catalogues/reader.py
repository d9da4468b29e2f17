"""Stream the galaxies or random points of one or many files, and count the rows that are dropped."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import CatalogueSource
from hybrid_mpi.files.access import decoding, option, reading
from hybrid_mpi.files.catalogues.angles import doubts
from hybrid_mpi.files.catalogues.part import MAX_REDSHIFT, OFF_SPHERE, TOO_FAR, Part, Points
from hybrid_mpi.files.catalogues.progress import row_progress
from hybrid_mpi.files.formats.base import listing
from hybrid_mpi.files.markers import Extremes
from hybrid_mpi.files.members import data_files, parquet_parts

_MOST_FAULTS = 10


def catalogue_files(source: CatalogueSource, key: str) -> list[Path]:
    """In the order in which they are read, with each folder replaced by its files."""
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
        self.parts: list[Part] = []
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

    def has(self, column: str) -> bool:
        return self.parts[0].table.has(column)

    def read_also(self, name: str, text: str, setting: str, *, may_be_text: bool = False) -> None:
        """Put a column or a formula into each chunk's `columns`, under `name`."""
        for part in self.parts:
            with reading(self.key, part.path):
                part.read_also(name, text, setting, may_be_text=may_be_text)

    def marker(self, name: str) -> float | None:
        """A mark for missing data that went into the values of `name`, once they have been read."""
        return next((x for ends in self._operands[name] if (x := ends.marker()) is not None), None)

    def chunks(self) -> Iterator[Points]:
        self.rows, self.dropped, self._operands = 0, Counter(), {}
        with row_progress(self.name, [part.table.rows for part in self.parts]) as advance:
            for file, part in enumerate(self.parts):
                with reading(self.key, part.path):
                    for points in part.chunks(file, self.dropped, self._operands):
                        self.rows += len(points.kept)
                        yield points
                        advance(len(points.kept))
                    if faults := part.positions.doubts():
                        raise InputError(*faults)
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
        own = {
            x: part.path.name
            for part in self.parts
            for x in (*part.table.warnings, *part.positions.warnings())
        }
        return [*(f"{name}: {text}" for text, name in own.items()), *(f"{self.name}: {x}" for x in found)]

    def _open(self, path: Path, need_redshift: bool) -> None:
        with reading(self.key, path):
            self.parts.append(Part(path, self.source, self.key, need_redshift=need_redshift))

    def _disagreements(self) -> list[str]:
        ignored = {name.casefold() for name in self.source.ignore or ()}

        def columns(part: Part) -> dict[str, str]:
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
