"""Find a catalogue's positions and redshifts by their customary names, and read the angles in degrees."""

import math
import re
from collections.abc import Sequence

import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.sources import AngleUnits, CatalogueSource, Frame
from hybrid_mpi.files.access import option
from hybrid_mpi.files.formats.base import Columns, Table, listing, plain_name
from hybrid_mpi.files.formats.text_cells import MISSING, SEXAGESIMAL

_SUFFIX = r"(?:j?2000|icrs)?(?:d|deg|degrees|rad|radians)?"
_ANGLES: dict[Frame, dict[str, re.Pattern[str]]] = {
    "equatorial": {
        "ra": re.compile(rf"(?:target|coord)?(?:ra|alpha(?:win)?|rightascension){_SUFFIX}"),
        "dec": re.compile(rf"(?:target|coord)?(?:dec?|decl|delta(?:win)?|declination){_SUFFIX}"),
    },
    "galactic": {
        "ra": re.compile(rf"(?:l|lii|glon|gall|lgal|gallon){_SUFFIX}"),
        "dec": re.compile(rf"(?:b|bii|glat|galb|bgal|gallat){_SUFFIX}"),
    },
    "ecliptic": {
        "ra": re.compile(rf"(?:elon|ecllon){_SUFFIX}"),
        "dec": re.compile(rf"(?:elat|ecllat){_SUFFIX}"),
    },
}
_REDSHIFT = re.compile(r"z|redshift|z(?:spec|phot|photo|best|obs|cmb|helio|ml|mean)|(?:spec|phot|photo)z")
_UNITS: dict[str, AngleUnits] = {
    **dict.fromkeys(("deg", "degree", "degrees"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("h", "hr", "hour", "hours", "hourangle"), "hours"),
}
_TO_DEGREES = {"deg": (1.0, 1.0), "rad": (180 / np.pi, 180 / np.pi), "hours": (15.0, 1.0)}
_ROUNDING = 1e-3  # degrees; a pole written as 1.5708 rad lies just past 90°
_TURN = 2 * np.pi + 1e-3


def angle_column(table: Table, source: CatalogueSource, axis: str, key: str) -> str:
    """Find the column that holds one of the two angles.

    `axis` is "ra" or "dec", and stands for the longitude or latitude of any frame.
    """
    setting = option(key, axis)
    if (chosen := getattr(source, axis)) is not None:
        return table.find(chosen, setting)
    if source.frame in (None, "equatorial") and table.has(
        stated := table.header.get(f"HATS_COL_{axis.upper()}", "")
    ):
        return table.find(stated, setting)
    frames = [source.frame] if source.frame else list(_ANGLES)
    # A frame with both angles comes first: a lone "b" is more likely a magnitude.
    paired = [frame for frame in frames if all(table.matching(name) for name in _ANGLES[frame].values())]
    found = table.matching(_ANGLES[(paired or frames)[0]][axis])
    found = [name for name in found if plain_name(name) == axis] or found
    return _only(found, table, "right ascension" if axis == "ra" else "declination", setting)


def could_be_redshift(name: str) -> bool:
    return bool(_REDSHIFT.fullmatch(plain_name(name)))


def redshift_column(table: Table, source: CatalogueSource, key: str) -> str:
    setting = option(key, "redshift")
    if source.redshift is not None:
        return table.find(source.redshift, setting)
    found = table.matching(_REDSHIFT)
    if {"r", "i"} <= set(map(plain_name, table.names)) and list(map(plain_name, found)) == ["z"]:
        raise InputError(
            f"column {found[0]} may be a magnitude, beside r and i. Set {setting} to the redshift."
        )
    return _only(found, table, "redshift", setting)


def _only(found: list[str], table: Table, meaning: str, setting: str) -> str:
    if len(found) != 1:
        cause = f"has several columns that could be the {meaning}" if found else f"names no {meaning}"
        raise InputError(f"{cause}. Set {setting} to one of: {listing(found or table.names)}.")
    return found[0]


def position_frame(source: CatalogueSource, ra: str, dec: str, key: str) -> Frame:
    if ra == dec:
        raise InputError(f"{option(key, 'ra')} and {option(key, 'dec')} are both column {ra}.")
    named = {
        frame
        for frame, patterns in _ANGLES.items()
        if patterns["ra"].fullmatch(plain_name(ra)) or patterns["dec"].fullmatch(plain_name(dec))
    }
    if source.frame is None and len(named) > 1:
        raise InputError(
            f"columns {ra} and {dec} are named for different frames. Set {option(key, 'frame')}."
        )
    return source.frame or (named.pop() if named else "equatorial")


class Positions:
    def __init__(self, table: Table, source: CatalogueSource, key: str) -> None:
        faults: list[str] = []
        ra = attempt(faults, lambda: angle_column(table, source, "ra", key))
        dec = attempt(faults, lambda: angle_column(table, source, "dec", key))
        if ra is None or dec is None:
            raise InputError(*faults)
        self.ra, self.dec, self.key = ra, dec, key
        self.frame = position_frame(source, ra, dec, key)
        examples = {name: cell for name in (ra, dec) if (cell := _first_sexagesimal(table, name))}
        self.text_columns = list(examples)
        self._stated = _stated_units(table, ra)
        if ra in examples:
            in_degrees = self.frame != "equatorial" or any(mark in examples[ra] for mark in "d°")
            self._stated = "deg" if in_degrees else self._stated or "hours"
        self.units = source.units or self._stated
        self.low, self.high = np.full(2, np.inf), np.full(2, -np.inf)  # of the file's own numbers

    def degrees(self, chunk: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Longitude, latitude, and whether they lie on the sphere."""
        angles = np.array(
            [
                _from_sexagesimal(name, chunk[name]) if name in self.text_columns else chunk[name]
                for name in (self.ra, self.dec)
            ],
            float,
        )
        longitude, latitude = angles * np.array(_TO_DEGREES[self.units or "deg"])[:, None]
        on_sphere = (np.abs(longitude) <= 360 + _ROUNDING) & (np.abs(latitude) <= 90 + _ROUNDING)
        # Of all rows: a cut on position must not hide the units.
        self.low = np.minimum(self.low, angles.min(axis=1, where=on_sphere, initial=np.inf))
        self.high = np.maximum(self.high, angles.max(axis=1, where=on_sphere, initial=-np.inf))
        return longitude, latitude, on_sphere

    def describe(self) -> str:
        notation = "sexagesimal, " if self.text_columns else ""
        return f"positions {self.ra}, {self.dec} ({notation}{self.units or 'degrees assumed'}, {self.frame})"

    def warnings(self) -> list[str]:
        if self._stated in (None, self.units):
            return []
        return [f"{option(self.key, 'units')} overrules the file, which says {self._stated}."]

    def doubts(self) -> list[str]:
        """The faults that show once the file's every row has been seen."""
        if self.units is None and self.low[0] <= self.high[0] and np.abs([self.low, self.high]).max() < _TURN:
            units = option(self.key, "units")
            return [f"every angle is below 2π, so they may be radians. Set {units} to rad or deg."]
        return []


def doubts(files: Sequence[Positions]) -> list[str]:
    """Those that show in all files together: one tile of a survey may well lie north, or below RA 24°."""
    first, units = files[0], option(files[0].key, "units")
    low, high = np.min([x.low for x in files], axis=0), np.max([x.high for x in files], axis=0)
    if low[0] > high[0]:
        return []
    if plain_name(first.dec) in ("theta", "colatitude") and low[1] >= 0:
        return [f"column {first.dec} seems to count from the pole. Save a latitude: 90° minus it."]
    if any(x.units is None for x in files) and low[0] >= 0 and high[0] <= 24:
        return [f"every {first.ra} is within 0–24, so they may be hours. Set {units} to hours or deg."]
    return []


def _stated_units(table: Table, ra: str) -> AngleUnits | None:
    """Read the angles' unit from the column's header, or from a name such as ra_deg or RAdeg."""
    unit = table.units.get(ra, "").strip().lower()
    endings = (units for word, units in _UNITS.items() if len(word) > 2 and ra.lower().endswith(word))
    # "RAd" is short for RA in degrees.
    return _UNITS.get(unit) or (None if ra.lower() == "rad" else next(endings, None))


def _first_sexagesimal(table: Table, name: str) -> str | None:
    try:
        next(table.chunks([name]), None)
    except InputError:
        cells = next(table.chunks([name], text=[name]))[name].ravel()
        first = next((str(cell) for cell in cells if cell.lower() not in MISSING), "")
        return first if SEXAGESIMAL.fullmatch(first) else None
    return None


def _from_sexagesimal(name: str, cells: np.ndarray) -> list[float]:
    """astropy's parser takes a hundred times as long."""
    angles = []
    for cell in cells.tolist():
        if match := SEXAGESIMAL.fullmatch(cell):
            size = int(match[2]) + int(match[3]) / 60 + float(match[4]) / 3600
            angles.append(-size if match[1] in ("-", "−") else size)
        elif cell.lower() in MISSING:
            angles.append(math.nan)
        else:
            raise InputError(f"column {name} is sexagesimal, such as 12:30:49.4, but holds {cell[:40]!r}.")
    return angles
