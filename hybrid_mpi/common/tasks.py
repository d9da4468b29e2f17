"""A task and what comes of it: what the experiment, the ranks and the result file tell each other."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Record:
    """What one task has measured, by the names of its quantities."""

    row: Mapping[str, Any]  # those of the mock and scenario
    methods: Mapping[str, Mapping[str, Any]]  # those of each method that ran


class Task(NamedTuple):
    row: tuple[int, int]  # its position in the file
    scenario: str
    mock: int
    methods: tuple[str, ...]  # those still to run
    retry: bool = False  # it failed in an earlier job


@dataclass(slots=True)
class Outcome:
    task: Task
    rank: int
    seconds: float
    finished: float
    record: Record | None = None  # dropped once it is written
    cause: str | None = None
    traceback: str | None = None
