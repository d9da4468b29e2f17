"""Maps that list their pixels: find the column of pixel numbers, and check it."""

import re
from collections.abc import Sequence

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import MapSource
from hybrid_mpi.files.formats.base import Table, listing
from hybrid_mpi.files.limits import MAX_FILE_NSIDE
from hybrid_mpi.files.maps.layout import is_mask, settings

_PIXEL_NAME = re.compile(
    r"(?:(?:i|hp|hpx|h|heal|healpix)?pix(?:el)?s?|hpx?)(?:id|idx|index|num|number|ring|nest|nested|\d+)*|ip(?:ring|nest)"
)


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
