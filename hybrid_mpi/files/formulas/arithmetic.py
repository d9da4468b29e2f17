"""What the operators and functions do. As in NumPy, except that integers never wrap round.

A missing number is NaN. A condition is an array of booleans, or of 0, 1 and NaN where it cannot be told.
"""

import math
import operator
import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import whole_numbers, with_gaps
from hybrid_mpi.files.formats.text_cells import MISSING, to_number
from hybrid_mpi.files.markers import LARGEST_VALUE

Value = Any  # an array, or a Python number, which takes the precision of the array that it meets

COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
}
_EXACT = {"+": operator.add, "-": operator.sub, "*": operator.mul, "**": operator.pow}
_BITS = {"&": operator.and_, "|": operator.or_, "^": operator.xor}
_BITS |= {"<<": operator.lshift, ">>": operator.rshift}


def _kind(value: Value) -> str:
    return "i" if isinstance(value, int) else np.asarray(value).dtype.kind


def _real(value: Value) -> Value:
    """Convert to floats. Identifiers too long for a double become long doubles, as those in text do."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return value
    if _kind(value) in "iu" and _largest(value) >= 2**53:
        return np.asarray(value, np.longdouble)
    return value.astype(float) if isinstance(value, np.ndarray) else float(value)


def _largest(value: Value) -> float:
    """The largest magnitude, leaving out NaN and marks such as UNSEEN."""
    sizes = np.abs(np.asarray(value, float))
    return float(sizes.max(initial=0, where=sizes < LARGEST_VALUE))


def _in_floats(sign: str, left: Value, right: Value) -> Value:
    left, right = _real(left), _real(right)
    result = _ARITHMETIC[sign](left, right)
    if np.ndim(result) and result.dtype.itemsize >= 8:
        if sign == "%" and (size := _largest(left)) > 2.0 ** (np.finfo(result.dtype).nmant + 1):
            raise InputError(f"% meets {size:.3g}, whose last digits are lost. Take the remainder earlier.")
        if sign in _EXACT and _largest(result) >= 2**53:
            return _ARITHMETIC[sign](np.asarray(left, np.longdouble), np.asarray(right, np.longdouble))
    return result


def missing(*values: Value) -> Value:
    return reduce(np.logical_or, (np.isnan(value) for value in values if _kind(value) == "f"), np.False_)


def calculate(sign: str, left: Value, right: Value) -> Value:
    if "f" in (_kind(left), _kind(right)) or sign == "/":
        return _in_floats(sign, left, right)
    if sign in ("*", "**") or any(np.max(np.abs(_real(x)), initial=0) >= 2**62 for x in (left, right)):
        if sign in ("*", "**") and not (isinstance(left, int) and isinstance(right, int)):
            return _in_floats(sign, left, right)
        result = _ARITHMETIC[sign](np.asarray(left, np.longdouble), np.asarray(right, np.longdouble))
        exact = sign in _EXACT and np.ndim(result) == 0 and 1 <= abs(result) < 2**64
        return _EXACT[sign](left, right) if exact else result
    result = _ARITHMETIC[sign](np.asarray(left, np.int64), np.asarray(right, np.int64))
    return with_gaps(result, np.equal(right, 0)) if sign in ("//", "%") else result


def _bits_of(value: Value, sign: str) -> Value:
    if _kind(value) == "b":
        raise InputError(f"{sign} stands between a true-or-false column and a number. Write 'and' or 'or'.")
    if isinstance(value, int):
        return value
    try:
        return whole_numbers(np.asarray(value))
    except InputError as error:
        hint = " A power is written **." if sign == "^" else ""
        raise InputError(f"{sign} works on bits, but meets {error}{hint}") from None


def combine_bits(sign: str, left: Value, right: Value) -> Value:
    operands = [_bits_of(value, sign) for value in (left, right)]
    if sign in ("<<", ">>") and not np.all((operands[1] >= 0) & (operands[1] < 64)):
        raise InputError(f"{sign} must shift by 0 to 63 bits.")
    if all(np.ndim(value) == 0 for value in operands) and not missing(left, right):
        if abs(result := _BITS[sign](*map(int, operands))) >= 2**64:
            raise InputError(f"{sign} gives more than 64 bits.")
        return result
    unsigned = any(x >= 2**63 if isinstance(x, int) else x.dtype == np.uint64 for x in operands)
    arrays = [np.asarray(np.uint64(x % 2**64) if isinstance(x, int) else x) for x in operands]
    result = _BITS[sign](*(x.astype(np.uint64 if unsigned else np.int64) for x in arrays))
    return with_gaps(result, missing(left, right))


def invert_bits(value: Value) -> Value:
    return with_gaps(~_bits_of(value, "~"), missing(value))


def compare(sign: str, left: Value, right: Value) -> Value:
    left, right = (x.astype(np.uint8) if _kind(x) == "b" and np.ndim(x) else x for x in (left, right))
    if "f" in (_kind(left), _kind(right)):
        left, right = _real(left), _real(right)
    return with_gaps(COMPARISONS[sign](left, right), missing(left, right))


def negate(condition: Value) -> Value:
    return with_gaps(np.equal(condition, 0), missing(condition))


def join(sign: str, left: Value, right: Value) -> Value:
    """One side may settle the matter when the other is missing."""
    unknown = missing(left, right)
    if sign == "^":
        return with_gaps(np.not_equal(left, right), unknown)
    settling = int(sign in ("or", "|"))
    settled = np.equal(left, settling) | np.equal(right, settling)
    return with_gaps(settled if settling else ~settled, unknown & ~settled)


def choose(condition: Value, if_true: Value, if_false: Value) -> Value:
    return with_gaps(np.where(np.equal(condition, 1), _real(if_true), _real(if_false)), missing(condition))


def _of_reals(function: Callable[..., Value], *values: Value) -> Value:
    return function(*map(_real, values))


_OF_ONE = (
    "abs sqrt cbrt square exp expm1 log log10 log2 log1p sin cos tan arcsin arccos arctan sinh cosh tanh "
    "arcsinh radians degrees floor ceil round sign isnan isinf isfinite"
)
_ARGUMENTS = dict.fromkeys(_OF_ONE.split(), 1) | {"clip": 3}
_ARGUMENTS |= dict.fromkeys(("minimum", "maximum", "hypot", "arctan2", "power"), 2)
_ALIASES = {"ln": "log", "min": "minimum", "max": "maximum", "pow": "power", "deg2rad": "radians"}
_ALIASES |= {"rad2deg": "degrees"} | {f"a{name[3:]}": name for name in _ARGUMENTS if name.startswith("arc")}
FUNCTIONS: dict[str, tuple[Callable[..., Value], int]] = {
    name: (partial(_of_reals, getattr(np, name)), count) for name, count in _ARGUMENTS.items()
}
FUNCTIONS |= {alias: FUNCTIONS[name] for alias, name in _ALIASES.items()} | {"where": (choose, 3)}
TESTS = ("isnan", "isinf", "isfinite")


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
