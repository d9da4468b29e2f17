"""What one task produces."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Record:
    """Values by the name of their dataset in the result file."""

    row: Mapping[str, Any]  # those of the mock and scenario
    methods: Mapping[str, Mapping[str, Any]]  # those of each method that ran, and its "diagnostics"
