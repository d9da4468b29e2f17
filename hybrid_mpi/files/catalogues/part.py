"""One file of a catalogue: its columns, and which of its rows are kept."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import CatalogueSource, Frame
from hybrid_mpi.files.access import option
from hybrid_mpi.files.catalogues.angles import Positions
from hybrid_mpi.files.catalogues.columns import redshift_column
from hybrid_mpi.files.catalogues.cuts import parse_cut
from hybrid_mpi.files.formats.base import Columns
from hybrid_mpi.files.formulas.cells import single
from hybrid_mpi.files.formulas.formula import Formula
from hybrid_mpi.files.limits import MAX_CATALOGUE_ROWS
from hybrid_mpi.files.maps.frames import rotation
from hybrid_mpi.files.markers import LARGEST_VALUE, Extremes
from hybrid_mpi.files.tables import open_table

MAX_REDSHIFT = 20.0  # above this it is a velocity, or a mark such as 99
OFF_SPHERE = "with a position off the sphere"
TOO_FAR = f"with z > {MAX_REDSHIFT:g}"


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


class Part:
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
        self._further: dict[str, Formula] = {}
        self._labels: dict[str, str] = {}
        self._needed()

    def read_also(self, name: str, text: str, setting: str, *, may_be_text: bool) -> None:
        if may_be_text and self.table.has(text) and self.table.holds_text(self.table.find(text, setting)):
            self._labels[name] = self.table.find(text, setting)
        else:
            self._further[name] = Formula(self.table, text, setting)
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
