"""What is measured in a task, declared so that the result file can make room for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field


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
