"""An array that stands in a config where a file would."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import Floats, digest

VALUES = "VALUE"


class InMemory:
    """Named columns, or one. They are copied, so that later changes by their owner do not reach a run."""

    def __init__(self, given: Any) -> None:
        named = given if isinstance(given, Mapping) else {VALUES: given}
        self.columns = {str(name): _as_column(values) for name, values in named.items()}
        if len({len(column) for column in self.columns.values()}) != 1:
            raise ValueError("must hold arrays of one length")
        self.sha256 = digest(*self.columns.values())


def _as_column(values: Any) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        column: Floats = np.ma.array(values, float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise ValueError("is not an array of numbers") from None
    if column.ndim != 1 or not len(column):
        raise ValueError(f"has shape {column.shape}; give one map or spectrum, as a one-dimensional array")
    return np.asarray(column)
