"""Spot the numbers that stand for "no data", such as −9999, among a column's values."""

import math
import re

import numpy as np

from hybrid_mpi.config.sources import MapSource

# UNSEEN is −1.6375e30, give or take the rounding of float32 or of a text file.
_SENTINEL_SIZE = 9.9e29
LARGEST_VALUE = 1e29  # in a catalogue, beyond it lie UNSEEN and its like
_CUSTOMARY = re.compile(r"-?(99+(\.9+)?|1e\+\d\d)|-32768|32767|65535|-2\.147484e\+09|-9\.223372e\+18")


def unobserved_pixels(stored: np.ndarray, source: MapSource | None, bad_data: object) -> np.ndarray:
    """Where a map holds NaN, UNSEEN, its header's `bad_data` or a mark that the user declared."""
    if stored.dtype.kind == "V":
        return np.zeros(len(stored), bool)
    marked = source.unobserved if source else None
    with np.errstate(over="ignore", invalid="ignore"):
        unobserved = ~(np.abs(stored.astype(float)) < _SENTINEL_SIZE)
        sign_is_wanted = source and 8 * stored.dtype.itemsize - 1 in (source.bits or ())
        if stored.dtype.kind == "i" and stored.dtype.itemsize >= 4 and not sign_is_wanted:
            unobserved |= stored == np.iinfo(stored.dtype).min  # what UNSEEN becomes as an integer
        for marker in (bad_data, *(marked if isinstance(marked, tuple) else [marked])):
            if isinstance(marker, int | float):
                unobserved |= stored == float(marker)  # compared in the file's own precision
    return unobserved


class Extremes:
    """The two lowest and the two highest distinct values seen so far."""

    def __init__(self) -> None:
        self._ends = np.empty(0)

    def add(self, values: np.ndarray) -> None:
        if len(values):
            low, high = values.min(), values.max()
            inner = values.min(where=values > low, initial=high), values.max(where=values < high, initial=low)
            ends = np.unique([*self._ends, low, high, *inner])
            self._ends = np.union1d(ends[:2], ends[-2:])

    @property
    def lowest(self) -> float:
        return float(self._ends.min(initial=math.inf))

    @property
    def highest(self) -> float:
        return float(self._ends.max(initial=-math.inf))

    def marker(self) -> float | None:
        """A customary mark that lies far from every other value."""
        if len(self._ends) < 2:
            return None
        for end, neighbour in (self._ends[:2], self._ends[:-3:-1]):
            outermost = (end < 0) == (end < neighbour)
            if outermost and _CUSTOMARY.fullmatch(f"{end:.7g}") and neighbour / end < 0.5:
                return float(f"{end:.7g}") if end % 1 > 0 else float(end)  # float32 stores −99.9 roughly
        return None

    def has_lone_minus_one(self) -> bool:
        """−1 among values that are otherwise not negative: a mark, or an empty pixel's density contrast."""
        return len(self._ends) == 4 and self._ends[0] == -1 and self._ends[1] >= 0
