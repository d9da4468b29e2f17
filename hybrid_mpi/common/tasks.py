"""A task and what comes of it: what the experiment, the ranks and the result file tell each other."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote, unquote


@dataclass(frozen=True)
class Record:
    """What one task has measured, by the names of its quantities."""

    row: Mapping[str, Any] = field(default_factory=dict)  # those of the mock and scenario
    methods: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # those of each method that ran

    @classmethod
    def joined(cls, parts: Iterable["Record"]) -> "Record":
        row: dict[str, Any] = {}
        methods: dict[str, Mapping[str, Any]] = {}
        for part in parts:
            row |= part.row
            methods |= part.methods
        return cls(row, methods)


# Takes a scenario, a mock and methods. Yields the mock's own record, then each method's in turn.
Steps = Callable[[str, int, Sequence[str]], Iterator[Record]]


class SetUpStep(str):
    """Stands for the scenario in a task that has no row, and is that task's name. It may hold "{mock}"."""


def task_name(scenario: str, mock: int) -> str:
    if isinstance(scenario, SetUpStep):
        return scenario.replace("{mock}", str(mock))
    return f"scenario {scenario!r}, mock {mock}"


class Fault(NamedTuple):
    method: str | None  # None if the mock itself could not be made
    cause: str
    traceback: str | None = None


class Task(NamedTuple):
    row: tuple[int, int]  # its position in the file
    scenario: str
    mock: int
    methods: tuple[str, ...]  # those still to run
    retry: bool = False  # it failed in an earlier job
    known_fault: Fault | None = None  # has ended earlier jobs, so it is recorded and not tried


@dataclass(slots=True)
class Outcome:
    task: Task
    rank: int
    seconds: float
    finished: float
    record: Record | None = None  # of a failed task, the methods that finished; dropped once it is written
    cause: str | None = None
    traceback: str | None = None
    memory: int = 0  # as in UnderWay
    written: bool = False  # by its worker


class UnderWay(NamedTuple):
    """A task that has not ended yet."""

    task: Task
    method: str | None
    rank: int
    seconds: float
    memory: int  # the most bytes that it was seen to add to its rank's


@dataclass(frozen=True)
class Suspect:
    """A task that took far more time or memory than the others, and had not ended when last seen."""

    scenario: str
    mock: int
    method: str | None
    rank: int
    started: float  # Unix time
    seconds: float
    slow: bool
    memory: int  # bytes, if that is why it is suspected; else 0
    usual_memory: int  # of the other tasks
    under_way: bool = True  # in the job that noted it
    strikes: int = 0  # jobs that had to cut it off, or were killed while it held that memory

    def __str__(self) -> str:
        method = "" if self.method is None else f", method {self.method!r}"
        return f"{task_name(self.scenario, self.mock)}{method}, rank {self.rank}"


def statistic_name(method: str | None, place: str) -> str:
    """Names what a method, or else the shared regression, measures on the start-up mocks."""
    return f"regression/{place}" if method is None else f"methods/{quote(method, safe='')}/{place}"


def statistic_owner(name: str) -> str | None:
    kind, owner, *_ = name.split("/")
    return unquote(owner) if kind == "methods" else None
