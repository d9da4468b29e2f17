"""Names for the array types in signatures, and for arrays themselves."""

import hashlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Booleans: TypeAlias = NDArray[np.bool_]

ARRAY_PATH = "<array>"  # stands in a config, and in messages, for the path of a source that has no file


def blocks(size: int, length: int = 2**14) -> list[slice]:
    """Cut so many pixels into slices. Those of the default `length` stay in the cache."""
    return [slice(start, start + length) for start in range(0, size, length)]


def keep_freed_arrays() -> None:
    """Make glibc reuse freed memory for arrays.

    Once it has freed a block of up to 32 MiB, it reuses smaller ones instead of mapping fresh pages.
    """
    np.empty(30 << 20, np.uint8)


def digest(*arrays: np.ndarray) -> str:
    """The SHA-256 of the arrays' shapes and values."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(repr(array.shape).encode())
        total.update(np.ascontiguousarray(array, "<f8").data)
    return total.hexdigest()
