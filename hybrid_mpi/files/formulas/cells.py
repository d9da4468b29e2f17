"""A formula's columns, from the cells that a table holds."""

import math
import re

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.text_cells import MISSING, to_number
from hybrid_mpi.files.markers import LARGEST_VALUE

_FLAGS = dict.fromkeys(("t", "true", "y", "yes", "1"), 1.0) | dict.fromkeys(MISSING, math.nan)
_FLAGS |= dict.fromkeys(("f", "false", "n", "no", "0"), 0.0)


def single(name: str, values: np.ndarray) -> np.ndarray:
    if values.ndim != 1:
        raise InputError(f"column {name} holds several values in a row. Choose one, as in {name}[0].")
    return values


def element(name: str, values: np.ndarray, indices: tuple[int, ...]) -> np.ndarray:
    shape = values.shape[1:]
    if not shape:
        raise InputError(f"column {name} holds one value in a row. Remove the square brackets.")
    if len(indices) != len(shape) or not all(-n <= at < n for at, n in zip(indices, shape, strict=True)):
        last = ", ".join(str(length - 1) for length in shape)
        raise InputError(f"column {name} has no element {list(indices)}: they count from 0 up to [{last}].")
    return np.moveaxis(values, 0, -1)[indices]


def arrays_in_text(name: str, cells: np.ndarray) -> np.ndarray:
    """ECSV writes an array as [1,2], TOPCAT as (1, 2) and pandas as [1 2]."""
    rows = [[to_number(word) for word in re.findall(r"[^\s,\[\]()]+", cell)] for cell in cells.tolist()]
    width = max(map(len, rows), default=0)
    for cell, row in zip(cells.tolist(), rows, strict=True):
        if None in row or (len(row) != width and cell.lower() not in MISSING):
            raise InputError(f"column {name} holds {cell[:40]!r}, which is not an array of {width} numbers.")
    return np.array([row if len(row) == width else [math.nan] * width for row in rows], float)


def flags_in_text(name: str, cells: np.ndarray) -> np.ndarray:
    words, where = np.unique(cells, return_inverse=True)
    for word in words.tolist():
        if word.lower() not in _FLAGS:
            raise InputError(
                f"column {name} holds {word[:40]!r}, which is neither true nor false. "
                f"Compare it, as in {name} == {word[:40]!r}."
            )
    return np.array([_FLAGS[word.lower()] for word in words.tolist()])[where]


def without_sentinels(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    return np.where((np.abs(values) < LARGEST_VALUE) | np.isinf(values), values, np.nan)


def as_condition(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype != bool and (odd := (values != 0) & (values != 1) & (values == values)).any():
        raise InputError(
            f"{values[odd].flat[0]:g} stands where true or false is needed. "
            "Compare it with something, as in FLAGS != 0, and put each comparison in parentheses."
        )
    return values
