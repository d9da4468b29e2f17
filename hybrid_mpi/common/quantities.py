"""What is measured in a task, declared so that the result file can make room for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Quantity:
    """A number, or an array along `axes`, that the result file holds for each scenario and mock.

    An axis is one of the file's, such as "template", "ell" or "band", or has its length in `lengths`.
    """

    name: str
    description: str
    axes: tuple[str, ...] = ()
    dtype: str = "<f8"
    lengths: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Field(Quantity):
    """A quantity under the name of its dataset.

    It is covered by the seal of each method if it has that axis, else by that of its `owner`, else by the
    row's. Fields that are not `sealed` are bookkeeping, and may differ between equal runs.
    """

    owner: str | None = None
    sealed: bool = True

    @property
    def per_method(self) -> bool:
        return self.axes[:1] == ("method",)

    @property
    def fill(self) -> Any:
        return np.array(np.nan, self.dtype) if "f" in self.dtype else np.zeros((), self.dtype)
