"""Checksums that tell a finished row from a torn or damaged one.

They cover labels rather than positions, so rows keep their seals when a file is extended or merged.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_mpi.store.layout import Layout


class Sealer:
    """Works on rows given as {field: array}, whose first axis runs over the mocks of one scenario."""

    def __init__(self, layout: Layout) -> None:
        sealed = [field for field in layout.fields if field.sealed]
        self._methods: Sequence[str] = layout.labels["method"]
        self._per_method = [field.name for field in sealed if field.per_method]
        self._per_row = [field.name for field in sealed if not field.per_method and field.owner is None]
        self._owned = {
            name: [field.name for field in sealed if field.owner == name] for name in self._methods
        }

    def method_seals(self, scenario: str, mocks: Sequence[int], rows: Mapping[str, Any]) -> np.ndarray:
        data = _bytes([rows[name] for name in self._per_method], len(mocks), len(self._methods))
        seals = np.empty((len(mocks), len(self._methods)), np.uint64)
        for position, method in enumerate(self._methods):
            part = data[:, position]
            if owned := self._owned[method]:
                part = _bytes([part, *(rows[name] for name in owned)], len(mocks))
            seals[:, position] = _checksums(f"{scenario}\0{method}", mocks, part)
        return seals

    def row_seals(self, scenario: str, mocks: Sequence[int], rows: Mapping[str, Any]) -> np.ndarray:
        methods = np.bitwise_xor.reduce(rows["method_seal"], axis=1)
        data = _bytes([methods, *(rows[name] for name in self._per_row)], len(mocks))
        return np.array(_checksums(scenario, mocks, data), np.uint64)


def _bytes(arrays: Sequence[np.ndarray], *leading: int) -> np.ndarray:
    return np.concatenate([array.reshape(*leading, -1).view(np.uint8) for array in arrays], axis=-1)


def _checksums(label: str, mocks: Sequence[int], data: np.ndarray) -> list[int]:
    sums = []
    for mock, row in zip(mocks, data, strict=True):
        digest = hashlib.sha256(f"{label}\0{mock}\0".encode())
        digest.update(row.data)
        sums.append(int.from_bytes(digest.digest()[:8], "little") or 1)
    return sums
