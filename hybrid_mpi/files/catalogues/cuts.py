"""Conditions on a catalogue's rows. They are parsed, never evaluated as code."""

import math
import operator
import re
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import Columns, Table
from hybrid_mpi.files.formats.text_cells import to_number

_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_SIGN = re.compile(f"({'|'.join(_COMPARISONS)})")


@dataclass(frozen=True)
class Cut:
    text: str
    column: str
    bounds: list[tuple[str, float | str]]  # a sign, with the column on its left, and a value

    @property
    def on_text(self) -> bool:
        return isinstance(self.bounds[0][1], str)

    def passes(self, chunk: Columns) -> np.ndarray:
        """A missing number passes no cut. Floats are compared in the column's own precision."""
        values = chunk[self.column]
        values = values.astype(np.uint8) if values.dtype == bool else values
        passed = np.ones(len(values), bool) if self.on_text else ~np.isnan(values)
        for sign, bound in self.bounds:
            passed &= _COMPARISONS[sign](values, bound)
        return passed


def parse_cut(table: Table, text: str, setting: str) -> Cut:
    parts = [part.strip() for part in _SIGN.split(text)]
    if len(parts) == 3 and all(parts):
        column, bounds = parts[0], [(parts[1], _value(parts[2]))]
    elif len(parts) == 5 and all(parts) and {parts[1], parts[3]} <= _MIRRORED.keys():
        column, bounds = parts[2], [(_MIRRORED[parts[1]], _value(parts[0])), (parts[3], _value(parts[4]))]
    else:
        raise InputError(
            f"{setting} {text!r} is not understood. Give one condition at a time, "
            "such as 'r < 21', '0.1 < z <= 0.3' or 'survey == 2MRS'."
        )
    for sign, bound in bounds:
        if isinstance(bound, str) and sign in _MIRRORED:
            raise InputError(f"{setting} {text!r}: {bound!r} is not a number, and text takes only == and !=.")
    return Cut(text, table.find(column, setting), bounds)


def _value(word: str) -> float | str:
    if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"":
        return word[1:-1]
    if re.fullmatch(r"[-+]?\d{1,19}", word):
        return int(word)  # identifiers and flags have more digits than a float
    number = to_number(word)
    return word if number is None or math.isnan(number) else number
