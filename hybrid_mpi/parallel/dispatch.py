"""The loops of the master and of a worker. A lone rank is both, and calls itself in place of a message."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from hybrid_mpi.common.tasks import Outcome, Task, UnderWay
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.runner import CutOffError, Runner
from hybrid_mpi.parallel.schedule import HUNGRY_FROM, Schedule, batch_seconds
from hybrid_mpi.parallel.stopping import StopRequest

Write = Callable[[Outcome], None]
REPORT_EVERY = 1.0  # seconds, at least
MEMORY_STEP = 1.5  # a task whose memory has grown so many times is reported at once


@dataclass(slots=True)
class Report:
    """With a task `under_way`, the answer is whether it may go on; else it is a batch, empty at the end."""

    outcomes: list[Outcome] = field(default_factory=list)
    written: bool = True
    signal: str | None = None
    under_way: UnderWay | None = None
    unstarted: list[Task] = field(default_factory=list)  # the rest of a batch that takes too long
    broken: bool = False  # the worker has met an error of its own


class Master:
    """`stored` is told of every row that is in the file. It raises if the file is no longer there."""

    def __init__(self, schedule: Schedule, write: Write, stored: Callable[[list[Outcome]], None]) -> None:
        self._schedule, self._write, self._stored = schedule, write, stored
        self._failure: Exception | None = None
        self._given_up = False

    def serve(self, world: World) -> None:
        """Workers wait while any other is busy, since that one may hand tasks back."""
        idle: deque[int] = deque()
        while len(idle) < world.size - 1:
            worker, report = world.receive()
            go_on = self._take(report)
            if report.under_way:
                world.send(go_on, worker)
            else:
                idle.append(worker)
            while idle and (batch := self._next_batch()):
                world.send(batch, idle.popleft())
        for worker in idle:
            world.send([], worker)

    def answer(self, report: Report) -> bool | list[Task]:
        go_on = self._take(report)
        return go_on if report.under_way else self._next_batch()

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def _next_batch(self) -> list[Task]:
        return [] if self._given_up else self._schedule.next_batch()

    def _take(self, report: Report) -> bool:
        self._given_up |= report.broken
        if self._given_up:
            return False
        try:
            for outcome in () if report.written else report.outcomes:
                self._write(outcome)
            self._schedule.note(report.outcomes, report.unstarted, report.signal)
            go_on = report.under_way is None or self._schedule.lets_go_on(report.under_way)
            self._stored(report.outcomes)
        except Exception as error:  # the workers must be dismissed first
            self._failure, self._given_up = error, True
            return False
        return go_on


class Worker:
    """`ask` takes a report to the master and brings the answer. Without `write`, the master writes."""

    def __init__(
        self,
        ask: Callable[[Report], bool | list[Task]],
        runner: Runner,
        write: Write | None,
        stop: StopRequest,
        workers: int,
    ) -> None:
        self._ask, self._runner, self._write, self._stop = ask, runner, write, stop
        self._interval = max(REPORT_EVERY, 2 * batch_seconds(workers))
        self._batch: deque[Task] = deque()
        self._outcomes: list[Outcome] = []
        self._next_report = 0.0
        self._next_memory: float = HUNGRY_FROM

    def work(self) -> None:
        try:
            while isinstance(batch := self._report(), list) and batch:
                self._batch.extend(batch)
                self._run_next()
                while self._batch and not self._stop.signal and time.monotonic() < self._next_report:
                    self._run_next()
        except Exception:
            self._ask(Report(broken=True))
            raise
        finally:
            self._runner.close()

    def _run_next(self) -> None:
        self._next_memory = HUNGRY_FROM
        with suppress(CutOffError):
            outcome = self._runner.run(self._batch.popleft(), self._may_go_on)
            if self._write is not None:
                self._write(outcome)
                outcome.record = None
            self._outcomes.append(outcome)

    def _may_go_on(self, now: UnderWay) -> bool:
        if now.memory <= self._next_memory and time.monotonic() < self._next_report:
            return True
        self._next_memory = max(self._next_memory, MEMORY_STEP * now.memory)
        return bool(self._report(now))

    def _report(self, under_way: UnderWay | None = None) -> bool | list[Task]:
        report = Report(self._outcomes, bool(self._write), self._stop.signal, under_way, list(self._batch))
        self._outcomes = []
        self._batch.clear()
        answer = self._ask(report)
        self._next_report = time.monotonic() + self._interval
        return answer
