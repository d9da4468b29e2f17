"""What a table must say to be a HEALPix map: its pixels, Nside, ordering and frame."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

import ducc0
import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import FRAME_SPELLINGS, ORDERING_SPELLINGS, Frame, MapSource, Ordering
from hybrid_mpi.files.access import option
from hybrid_mpi.files.formats.base import Table, listing, plain_name
from hybrid_mpi.files.limits import MAX_FILE_NSIDE
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.tables import check_nside

_ROW_NUMBER_NAME = re.compile(r"unnamed: ?0|index|__index_level_0__", re.I)
_FRAME_KEYWORDS = ("COORDSYS", "COORDTYPE", "SKYCOORD", "COORD", "FRAME")
_OTHER_NAMES = {
    "mask": ("coverage", "fracarea", "fracgood", "fracdet"),
    "counts": ("count",),
    "regions": ("region",),
}
AREA_NAME = re.compile(r"mask|coverage|frac(?:area|good|det)\w*")
_TRUTH: dict[str, Ordering] = {"true": "nested", "t": "nested", "false": "ring", "f": "ring"}
_TRUTH |= {"1": "nested", "0": "ring"}

Stated = TypeVar("Stated", Frame, Ordering)
_PIXEL_NAME = re.compile(
    r"(?:(?:i|hp|hpx|h|heal|healpix)?pix(?:el)?s?|hpx?)(?:id|idx|index|num|number|ring|nest|nested|\d+)*|ip(?:ring|nest)"
)
_SAMPLES = 4000
_ROUGHER = 1.1
_SIGNIFICANCE = 6.0
_ZONAL = 0.5
_SMOOTH = 0.9  # over Nside: the mean step of a map with a few long edges, or a steady gradient


def settings(keys: Sequence[str], name: str) -> str:
    return listing([option(key, name) for key in keys])


def is_mask(key: str) -> bool:
    return key in ("sky.mask", "--mask")


def holds_alm(table: Table) -> bool:
    """Tell a table of harmonic coefficients by its columns for their real and imaginary parts."""
    return all(table.matching(re.compile(f"(?:alm)?(?:{part})(?:alm)?")) for part in ("re|real", "im|imag.*"))


def could_be_full_sky(size: int) -> bool:
    return size > 0 and size == 12 * math.isqrt(size // 12) ** 2


def value_choices(table: Table, pixels: str | None) -> list[str]:
    return [name for name in table.names if name != pixels and not _ROW_NUMBER_NAME.fullmatch(name)]


def highest_coverage(table: Table, column: str) -> float:
    """A coverage that was counted from random points scatters past 1, and to clip it would bias it."""
    if column == product.COVERAGE and product.is_ours(table.header):
        return math.inf
    return 2.0 if plain_name(column).startswith("fracarea") else 1.0


def value_column(table: Table, source: MapSource, key: str, pixels: str | None) -> str:
    setting = option(key, "column")
    choices = value_choices(table, pixels)
    if not choices:
        if pixels and is_mask(key):
            return pixels
        raise InputError("has pixel numbers but no column of values.")
    if source.column is not None:
        name = table.find(source.column, setting)
        if name == pixels:
            raise InputError(
                f"column {name} holds pixel numbers. Set {setting} to one of: {listing(choices)}."
            )
        return name
    own_name = key.partition(".")[2] or key.lstrip("-")
    if len(choices) == 1:
        return choices[0]
    if table.preferred in choices:
        return str(table.preferred)
    if own_name in choices:
        return own_name
    for wanted in (own_name.casefold(), *_OTHER_NAMES.get(own_name, ())):
        matches = [name for name in choices if name.casefold() == wanted]
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"has several columns and none is named {own_name!r}. Set {setting} to one of: {listing(choices)}."
    )


def find_nside(table: Table, source: MapSource, keys: Sequence[str], *, indexed: bool) -> int:
    """Find a map's Nside. The length of a table without pixel numbers is checked again as it is read."""
    setting = settings(keys, "nside")
    nside = source.nside
    stated = {word: table.header[word] for word in ("NSIDE", "HPXNSIDE") if word in table.header}
    if len(set(map(str, stated.values()))) > 1:
        raise InputError("has NSIDE and HPXNSIDE in its header, and they differ. Remove the wrong one.")
    for word, value in list(stated.items())[:1]:
        try:
            in_header = int(float(value))
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"has {word} = {value!r} in its header, not a number.") from None
        if nside not in (None, in_header):
            raise InputError(
                f"has Nside {in_header}, but {setting} is {nside}. That key is the file's own Nside."
            )
        nside = in_header
    size = (table.rows or 0) * table.cell_size
    if nside is None:
        nside = math.isqrt(size // 12)
        if not could_be_full_sky(size) or (indexed and nside & (nside - 1)):
            if indexed:
                raise InputError(f"lists {size:,} pixels but not their Nside. Set {setting}.")
            raise InputError(
                f"has {size:,} values, but a full HEALPix map has 12·Nside². Is it truncated? "
                f"If it lists pixels, set {settings(keys, 'pixel_column')} and {setting}."
            )
    check_nside(nside)
    if not indexed and size != 12 * nside**2:
        raise InputError(
            f"has {size:,} values and no pixel numbers, but Nside {nside} needs {12 * nside**2:,}."
        )
    return nside


def find_ordering(table: Table, source: MapSource, keys: Sequence[str], warnings: list[str]) -> Ordering:
    header, setting = table.header, settings(keys, "ordering")
    in_header = _keyword(header, ("ORDERING", "ORDER", "HPXORDER"), ORDERING_SPELLINGS)
    desi = _keyword(header, ("HPXNEST",), _TRUTH)
    if in_header and desi not in (None, in_header) and source.ordering is None:
        raise InputError(f'has HPXNEST at odds with its ordering. Set {setting} to "ring" or "nested".')
    in_header = in_header or desi or _keyword(header, ("NEST",), _TRUTH)
    ordering = _overrule(source.ordering, in_header, setting, warnings)
    if ordering is None:
        raise InputError(f'does not state its pixel ordering. Set {setting} to "ring" or "nested".')
    return ordering


def find_frame(table: Table, source: MapSource, keys: Sequence[str], warnings: list[str]) -> Frame | None:
    in_header = _keyword(table.header, _FRAME_KEYWORDS, FRAME_SPELLINGS)
    return _overrule(source.frame, in_header, settings(keys, "frame"), warnings)


def _keyword(
    header: Mapping[str, object], names: Sequence[str], spellings: Mapping[str, Stated]
) -> Stated | None:
    words = (str(header.get(name, "")).strip().lower() for name in names)
    return next((spellings[word] for word in words if word in spellings), None)


def _overrule(
    configured: Stated | None, in_header: Stated | None, setting: str, warnings: list[str]
) -> Stated | None:
    if configured and in_header and configured != in_header:
        warnings.append(f'{setting} = "{configured}" overrules the header, which says "{in_header}".')
    return configured or in_header


def pixel_column(table: Table, source: MapSource, keys: Sequence[str]) -> str | None:
    """The column of pixel numbers, if there is one."""
    setting = settings(keys, "pixel_column")
    if source.pixel_column is not None:
        return table.find(source.pixel_column, setting)
    scheme = str(table.header.get("INDXSCHM", "")).strip().upper()
    named = table.matching(_PIXEL_NAME)
    if len(named) > 1:
        raise InputError(f"has several columns of pixel numbers. Set {setting} to one of: {listing(named)}.")
    if named:
        return named[0]
    first = table.names[0]
    if scheme == "IMPLICIT" or (len(table.names) == 1 and not is_mask(keys[0])):
        return None
    if scheme == "EXPLICIT":
        return first
    if not _could_be_pixels(table, first):
        return None
    if len(table.names) > 2 and _could_be_pixels(table, table.names[1]):  # pandas and R put row numbers first
        raise InputError(
            f"has two columns that could number the pixels. Set {setting} to {first} or {table.names[1]}."
        )
    return first


def _could_be_pixels(table: Table, name: str) -> bool:
    """No map of whole numbers has all its values distinct."""
    try:
        values = next(table.chunks([name]), {name: np.empty(0)})[name].ravel()
    except InputError:
        return False  # if the column is needed, reading it will name the fault
    whole = np.all((values == np.floor(values * 1.0)) & (values < 12 * MAX_FILE_NSIDE**2))
    return bool(len(values) > 1 and whole and len(np.unique(values)) == len(values))


class SeenPixels:
    """Checks a column of pixel numbers, with one bit a pixel to find repeats across chunks."""

    def __init__(self, nside: int, nside_setting: str) -> None:
        self._nside, self._nside_setting = nside, nside_setting
        self._bits = np.zeros(12 * nside**2 // 8 + 1, np.uint8)

    def add(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels in rising order, and the order that sorts them."""
        broken = ~np.isfinite(numbers) | (numbers != np.floor(numbers * 1.0)) | (numbers < 0)
        if broken.any():
            raise InputError(f"has {numbers[broken][0]:g} for a pixel number.")
        if numbers.dtype.kind == "f" and numbers.max() > 2.0 ** (np.finfo(numbers.dtype).nmant + 1):
            raise InputError(f"stores pixel numbers as {numbers.dtype}, which has rounded them.")
        if float(numbers.max()) >= 12 * self._nside**2:
            raise InputError(
                f"lists pixel {numbers.max():.0f}, but those of Nside {self._nside} run from 0 to "
                f"{12 * self._nside**2 - 1}. Check {self._nside_setting}, and that pixels count from 0."
            )
        order = np.argsort(numbers, kind="stable")
        pixels = numbers[order].astype(np.int64)
        byte, bit = pixels >> 3, (1 << (pixels & 7)).astype(np.uint8)
        repeated = (self._bits[byte] & bit).astype(bool)
        repeated[1:] |= pixels[1:] == pixels[:-1]
        if repeated.any():
            raise InputError(
                f"lists pixel {pixels[repeated][0]} more than once. Is it a catalogue, not a map?"
            )
        np.add.at(self._bits, byte, bit)
        return pixels, order


class ScrambleTest:
    """Compares each of a sample of pixels with its neighbours under both orderings, chunk by chunk."""

    def __init__(self, nside: int, *, nested: bool) -> None:
        self._nside, self._nested = nside, nested
        self._steps: list[np.ndarray] = []

    def add(self, pixels: np.ndarray, values: np.ndarray) -> None:
        """`pixels` are rising, in the file's own numbering."""
        # Sampling the empty sky would dilute a small footprint.
        filled = np.flatnonzero(np.isfinite(values) & (values != 0))
        if len(filled) == 0:
            return
        samples = _SAMPLES if self._nside <= 512 else _SAMPLES // 8
        if len(filled) > samples:
            filled = np.sort(np.random.default_rng(0).choice(filled, samples, replace=False))
        centre = pixels[filled].astype(np.int64)
        around = np.array(
            [
                ducc0.healpix.Healpix_Base(self._nside, "NEST" if nest else "RING").neighbors(centre).T[::2]
                for nest in (self._nested, not self._nested)
            ]
        )
        # The third set is the next pixels by number, which in a RING map lie along the ring.
        around = np.concatenate([around, [centre + np.array([[-2], [-1], [1], [2]])]])
        at = np.searchsorted(pixels, around).clip(max=len(pixels) - 1)
        neighbours = np.where(pixels[at] == around, values[at], np.nan)
        # Ranks, because templates have long tails. An unobserved neighbour is a large step.
        pooled = np.concatenate([values[filled][None], neighbours.reshape(12, -1)])
        ranks = _ranks(pooled) / np.isfinite(pooled).sum()
        steps = np.nan_to_num(np.abs(ranks[1:] - ranks[0]), nan=0.5).reshape(3, 4, -1).mean(axis=1)
        in_chunk = ((around >= pixels[0]) & (around <= pixels[-1])).all(axis=(0, 1))
        self._steps.append(steps[:, in_chunk] if 2 * in_chunk.sum() > len(centre) else steps)

    def looks_scrambled(self) -> bool:
        if not self._steps:
            return False
        stated, other, along = np.concatenate(self._steps, axis=1)
        # A RING map that varies with latitude alone is smoother still as NESTED, where a ring is a compact
        # patch. But no NESTED map is much smoother along its numbering than between neighbours.
        zonal = along.mean() < _ZONAL * other.mean() or stated.mean() < _SMOOTH / self._nside
        if zonal and not self._nested:
            return False
        excess = stated - other
        significant = excess.mean() * np.sqrt(len(excess)) > _SIGNIFICANCE * excess.std()
        return bool(len(excess) > 20 and significant and stated.mean() > _ROUGHER * other.mean())


def _ranks(values: np.ndarray) -> np.ndarray:
    """Rank values from 1, with the mean rank for ties; NaN stays. SciPy's is too slow to import."""
    _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[places].reshape(values.shape)
    return np.where(np.isnan(values), np.nan, ranks)
