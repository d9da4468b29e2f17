"""Spot the rows that would falsify a catalogue's shot noise: wild weights, and files that repeat others."""

from pathlib import Path

import numpy as np

_OCTAVES = 256  # weights are tallied by their power of 2, from 2⁻¹²⁸ upwards
_WILD_OCTAVES = 5  # above the median's, which is 16 to 32 times as heavy
_NOTABLE_VARIANCE = 0.1
_ROUNDING = 1e-4  # degrees, which a copy in another format may have lost
_FEWEST_ROWS = 10


class WeightTally:
    """Finds whether a few rows, far heavier than the rest, hold much of the sum of squared weights."""

    def __init__(self) -> None:
        self._rows, self._squares = np.zeros(_OCTAVES, np.int64), np.zeros(_OCTAVES)
        self._heaviest, self._place = 0.0, ""

    def add(self, weight: np.ndarray, path: Path, rows: np.ndarray) -> None:
        """Take in the weights of a chunk of rows.

        `rows` are the numbers of these rows in their file, from 1.
        """
        if weight.max(initial=0) > self._heaviest:
            self._heaviest, self._place = weight.max(), f"row {rows[weight.argmax()]:,} of {path.name}"
        weight = weight[weight > 0]
        octaves = (np.frexp(weight)[1] + _OCTAVES // 2).clip(0, _OCTAVES - 1)
        self._rows += np.bincount(octaves, minlength=_OCTAVES)
        self._squares += np.bincount(octaves, weight**2, _OCTAVES)

    def warnings(self, cut_setting: str) -> list[str]:
        wild = slice(np.searchsorted(self._rows.cumsum(), self._rows.sum() / 2) + _WILD_OCTAVES, None)
        count, total = self._rows[wild].sum(), self._squares.sum()
        if self._squares[wild].sum() <= _NOTABLE_VARIANCE * total or count > 0.05 * self._rows.sum():
            return []
        others = f" With {count - 1:,} more such rows, it is {self._squares[wild].sum() / total:.2%}."
        return [
            f"{self._place} (counting from 1) has a weight of {self._heaviest:g}, and holds "
            f"{self._heaviest**2 / total:.2%} of the variance that shot noise has.{others * bool(count > 1)} "
            f"If that marks a missing value, remove such rows with {cut_setting}."
        ]


class CopyFinder:
    """Knows a file by the number and the mean position of its rows, whatever their order and format."""

    def __init__(self) -> None:
        self._files: dict[int, list[tuple[Path, np.ndarray]]] = {}  # by their number of rows
        self._rows, self._sums = 0, np.zeros(2)

    def add(self, longitude: np.ndarray, latitude: np.ndarray) -> None:
        self._rows += len(longitude)
        self._sums += longitude.sum(), latitude.sum()

    def end_file(self, path: Path) -> Path | None:
        """The earlier file, if there is one, that holds the rows added since the last call."""
        rows, sums = self._rows, self._sums
        self._rows, self._sums = 0, np.zeros(2)
        earlier, tolerance = self._files.setdefault(rows, []), _ROUNDING * np.sqrt(rows)
        original = next((other for other, theirs in earlier if np.abs(theirs - sums).max() < tolerance), None)
        if rows >= _FEWEST_ROWS:
            earlier.append((path, sums))
        return original
