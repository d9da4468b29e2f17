"""Find a catalogue's positions and redshifts by their customary names."""

import re

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import CatalogueSource, Frame
from hybrid_mpi.files.access import option
from hybrid_mpi.files.formats.base import Table, listing, plain_name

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


def angle_column(table: Table, source: CatalogueSource, axis: str, key: str) -> str:
    """`axis` is "ra" or "dec", and stands for the longitude or latitude of any frame."""
    setting = option(key, axis)
    if (chosen := getattr(source, axis)) is not None:
        return table.find(chosen, setting)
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
