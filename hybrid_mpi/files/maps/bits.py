"""Masks whose pixels are strings of bits: integer maps, and HealSparse's wide masks."""

from collections.abc import Iterable, Sequence

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import MapSource
from hybrid_mpi.files.access import option
from hybrid_mpi.files.formats.base import listing, whole_numbers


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
    counts = np.zeros(0, np.int64)
    for stored in chunks:
        try:
            cells = _bytes(stored)
        except InputError:
            return ""
        found = np.array([np.count_nonzero(byte & (1 << bit)) for byte in cells.T for bit in range(8)])
        counts = found + np.pad(counts, (0, len(found) - len(counts)))
    words = [f"{bit} ({count:,} pixels)" for bit, count in enumerate(counts) if count]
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
