"""Checksums that tell a finished row from a torn or damaged one.

They cover labels rather than positions, so rows keep their seals when a file is extended or merged.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_mpi.common.quantities import Field
from hybrid_mpi.store import first_format
from hybrid_mpi.store.layout import Layout


class Sealer:
    """Works on rows given as {field: array}, whose first axis runs over the mocks of one scenario."""

    def __init__(self, layout: Layout) -> None:
        first = list(first_format.MEASURED)
        fields = sorted(
            layout.measured, key=lambda f: (first.index(f.name) if f.name in first else len(first), f.name)
        )
        self._methods: Sequence[str] = layout.labels["method"]
        self._per_method = [field for field in fields if field.per_method]
        self._per_row = [field for field in fields if not field.per_method and field.owner is None]
        self._owned = {name: [field for field in fields if field.owner == name] for name in self._methods}

    def method_seals(self, scenario: str, mocks: Sequence[int], rows: Mapping[str, Any]) -> np.ndarray:
        seals = np.empty((len(mocks), len(self._methods)), np.uint64)
        for position, method in enumerate(self._methods):
            parts = [(field, rows[field.name][:, position]) for field in self._per_method]
            parts += [(field, rows[field.name]) for field in self._owned[method]]
            seals[:, position] = _checksums(f"{scenario}\0{method}", mocks, [], parts)
        return seals

    def row_seals(self, scenario: str, mocks: Sequence[int], rows: Mapping[str, Any]) -> np.ndarray:
        methods = np.bitwise_xor.reduce(rows["method_seal"], axis=1)
        parts = [(field, rows[field.name]) for field in self._per_row]
        return np.array(_checksums(scenario, mocks, [methods], parts), np.uint64)


def _bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8)


def _checksums(
    label: str, mocks: Sequence[int], first: list[np.ndarray], parts: Sequence[tuple[Field, np.ndarray]]
) -> list[int]:
    """A quantity later than format 1 counts only where it has a value, so older rows need no new seals."""
    first = first + [values for field, values in parts if field.name in first_format.MEASURED]
    data = np.concatenate([np.empty((len(mocks), 0), np.uint8), *map(_bytes, first)], axis=1)
    later = [
        (field.name.encode(), raw, (raw != _bytes(np.full_like(values[:1], field.fill))).any(axis=1))
        for field, values in parts
        if field.name not in first_format.MEASURED
        for raw in [_bytes(values)]
    ]
    sums = []
    for row, mock in enumerate(mocks):
        digest = hashlib.sha256(f"{label}\0{mock}\0".encode())
        digest.update(data[row].data)
        for name, raw, present in later:
            if present[row]:
                digest.update(name)
                digest.update(raw[row].data)
        sums.append(int.from_bytes(digest.digest()[:8], "little") or 1)
    return sums
