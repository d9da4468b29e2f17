"""A sparse matrix in single precision. SciPy would copy it to double for each product with a map."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.kernels import kernel


@dataclass(frozen=True, eq=False)
class Sparse:
    """Row r holds the next `lengths[r]` of `values`, in their `columns`."""

    values: Floats
    columns: Integers
    lengths: Integers
    width: int

    @classmethod
    def of(cls, values: Floats, columns: Integers, width: int) -> Self:
        """From two arrays (row, entry). Negligible entries are dropped."""
        kept = np.abs(values) > 1e-9
        lengths = kept.sum(axis=1).astype(np.uint8)
        return cls(values[kept].astype(np.float32), columns[kept].astype(np.uint32), lengths, width)

    @classmethod
    def stacked(cls, parts: list[Self]) -> Self:
        arrays = zip(*((part.values, part.columns, part.lengths) for part in parts), strict=True)
        values, columns, lengths = map(np.concatenate, arrays)
        return cls(values, columns, lengths, parts[0].width)

    def __len__(self) -> int:
        return len(self.lengths)

    def times(self, maps: Floats) -> Floats:
        """The product with one map or with an array (pixel, map), in their precision."""
        if len(maps) != self.width:
            raise ValueError(f"{len(maps)} values for a matrix of {self.width} columns")
        product = np.empty((len(self), *maps.shape[1:]), maps.dtype)
        multiply = _times_one if maps.ndim == 1 else _times_many
        multiply(self.values, self.columns, self.lengths, np.ascontiguousarray(maps), product)
        return product

    def transposed_times(self, numbers: Floats) -> Floats:
        if len(numbers) != len(self):
            raise ValueError(f"{len(numbers)} values for a matrix of {len(self)} rows")
        product = np.zeros(self.width, numbers.dtype)
        _spread(self.values, self.columns, self.lengths, numbers, product)
        return product


@kernel()
def _times_one(values: Floats, columns: Integers, lengths: Integers, one: Floats, product: Floats) -> None:
    end = 0
    for row in range(len(lengths)):
        start, end, total = end, end + lengths[row], 0.0
        for entry in range(start, end):
            total += values[entry] * one[columns[entry]]
        product[row] = total


@kernel(fastmath={"contract"})
def _times_many(values: Floats, columns: Integers, lengths: Integers, maps: Floats, product: Floats) -> None:
    end = 0
    for row in range(len(lengths)):
        start, end = end, end + lengths[row]
        for index in range(maps.shape[1]):
            product[row, index] = 0
        # Four entries at a time write the row a quarter as often.
        rest = end - lengths[row] % 4
        for entry in range(start, rest, 4):
            a, b, c, d = values[entry], values[entry + 1], values[entry + 2], values[entry + 3]
            i, j, k, m = columns[entry], columns[entry + 1], columns[entry + 2], columns[entry + 3]
            for index in range(maps.shape[1]):
                product[row, index] += (
                    a * maps[i, index] + b * maps[j, index] + c * maps[k, index] + d * maps[m, index]
                )
        for entry in range(rest, end):
            value, column = values[entry], columns[entry]
            for index in range(maps.shape[1]):
                product[row, index] += value * maps[column, index]


@kernel()
def _spread(values: Floats, columns: Integers, lengths: Integers, numbers: Floats, product: Floats) -> None:
    end = 0
    for row in range(len(lengths)):
        start, end = end, end + lengths[row]
        for entry in range(start, end):
            product[columns[entry]] += values[entry] * numbers[row]
