"""What the master and the workers tell each other."""

from dataclasses import dataclass
from typing import NamedTuple

from hybrid_mpi.experiment.record import Record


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
