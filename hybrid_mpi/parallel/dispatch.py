"""The loops of the master and of a worker. A lone rank is both, and calls itself in place of a message.

A worker holds its tasks on a lease, which each report renews. It reports about every second, even in the
middle of a task. So the master learns in one way of a task that is slow or hung, and of a host that is gone.
"""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from enum import Enum, auto

from hybrid_mpi.common.console import duration
from hybrid_mpi.common.tasks import Outcome, Task, UnderWay
from hybrid_mpi.parallel.cores import ForkedWorkers
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.runner import CutOffError, Runner
from hybrid_mpi.parallel.schedule import HUNGRY_FROM, Schedule, batch_seconds
from hybrid_mpi.parallel.stopping import LONGEST_STEP, HostsLost

Write = Callable[[Outcome], None]


class Dismissal(Enum):
    """The master's last answer to a worker."""

    LEAVE = auto()
    STAY = auto()  # a host is lost, and MPI may crash in a collective call that sends to it


Answer = bool | list[Task] | Dismissal  # whether a task may go on; or a batch, which may be empty
REPORT_EVERY = 1.0  # seconds, at least
MISSED_REPORTS = 3  # at least, before a lease runs out
REVIEW_EVERY = 0.25  # seconds
MEMORY_STEP = 1.5  # a task whose memory has grown so many times is reported at once


@dataclass(slots=True)
class Report:
    """What a worker has done since its last report."""

    outcomes: list[Outcome] = field(default_factory=list)
    signal: str | None = None
    under_way: UnderWay | None = None
    unstarted: list[Task] = field(default_factory=list)  # the rest of a batch that takes too long
    broken: bool = False  # the worker has met an error of its own


@dataclass(slots=True)
class Lease:
    """The tasks of a worker that owes the master a report, and the master's clock when it last answered."""

    tasks: list[Task]
    renewed: float


def _report_interval(world: World) -> float:
    return max(min(REPORT_EVERY, world.silence / 4), 2 * batch_seconds(world.size - 1))


def _lease_seconds(world: World, *, isolated: bool) -> float:
    """A worker that runs its tasks in its own process cannot report during one."""
    if not isolated or world.size == 1:
        return float("inf")
    return max(world.silence, MISSED_REPORTS * _report_interval(world))


class Master:
    """Rank 0's side of a run, which hands out tasks and takes the workers' reports.

    `stored` is told of every row that is in the file. It raises if the file is no longer there.
    """

    def __init__(self, schedule: Schedule, write: Write, stored: Callable[[list[Outcome]], None]) -> None:
        self.schedule, self._write, self._stored = schedule, write, stored
        self._failure: Exception | None = None
        self._given_up = False
        self._leases: dict[int, Lease] = {}
        self._silent: set[int] = set()
        self._idle: deque[tuple[int, float]] = deque()  # each with the clock when it reported
        # The seconds spent in waiting for reports. A master that is busy or suspended must blame nobody.
        self._clock = 0.0

    def serve(self, world: World, *, isolated: bool) -> None:
        """Workers wait while any other holds tasks, since that one may hand them back or fall silent."""
        self._world, next_review = world, 0.0
        self._leases = {rank: Lease([], 0.0) for rank in range(1, world.size)}
        while self._leases:
            started = time.monotonic()
            message = world.receive(REVIEW_EVERY)
            self._clock += min(time.monotonic() - started, LONGEST_STEP)
            if message:
                self._hear(*message)
            if self._clock >= next_review:
                next_review = self._clock + REVIEW_EVERY
                self._review(isolated)
            while self._idle and self._has_room() and (batch := self._next_batch()):
                self._lend(self._idle.popleft()[0], batch, batch)
        for worker, _ in self._idle:
            world.send(Dismissal.STAY if self._silent else Dismissal.LEAVE, worker)
        if self._silent:
            world.abandon(self._silent)

    def answer(self, report: Report) -> Answer:
        """Take a lone rank's report, and tell it what to do next."""
        go_on = self._take(report)
        return go_on if report.under_way else self._next_batch() or Dismissal.LEAVE

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def _has_room(self) -> bool:
        most = self._world.most_at_once(self.schedule.task_bytes)
        return len(self._leases) < most or sum(bool(lease.tasks) for lease in self._leases.values()) < most

    def _lend(self, worker: int, tasks: list[Task], answer: Answer) -> None:
        self._leases[worker] = Lease(tasks, self._clock)
        self._world.send(answer, worker)

    def _hear(self, worker: int, report: Report) -> None:
        if self._leases.pop(worker, None):
            go_on = self._take(report)
        else:  # its tasks have gone to others, so what it says of them no longer counts
            go_on = False
            self._given_up |= report.broken
            self._silent.remove(worker)
            if all(self._world.hosts[other] != self._world.hosts[worker] for other in self._silent):
                self.schedule.say(
                    f"back: host {self._world.hosts[worker]} answers again, and gets new tasks."
                )
        if report.under_way:
            self._lend(worker, [report.under_way.task] if go_on else [], go_on)
        else:
            self._idle.append((worker, self._clock))

    def _review(self, isolated: bool) -> None:
        """Take back the leases that have run out, and have idle workers show that they are still there."""
        world, interval = self._world, _report_interval(self._world)
        expired: dict[int, float] = {}
        for worker, lease in self._leases.items():
            seconds = self._clock - lease.renewed
            # Tasks in their rank's own process get their grace in silence; any others would have reported.
            reports = isolated or not lease.tasks
            if seconds > _lease_seconds(world, isolated=reports) or (
                seconds > MISSED_REPORTS * interval
                and self.schedule.grace_is_over(float("inf") if reports else seconds)
            ):
                expired[worker] = seconds
        for worker, seconds in expired.items():
            tasks = self._leases.pop(worker).tasks
            self.schedule.note([], tasks, None)
            if len(tasks) == 1 and not isolated:  # more likely than its host, this task is at fault
                self._take(Report(under_way=UnderWay(tasks[0], None, worker, seconds, 0)))
        if expired:
            self._silent |= expired.keys()
            self.schedule.say(
                f"silent: {world.named(expired)}: no word for {duration(max(expired.values()))}. "
                "Its tasks go to the others."
            )
        busy = any(lease.tasks for lease in self._leases.values())
        while busy and self._idle and self._clock - self._idle[0][1] > interval:
            self._lend(self._idle.popleft()[0], [], [])

    def _next_batch(self) -> list[Task]:
        return [] if self._given_up else self.schedule.next_batch()

    def _take(self, report: Report) -> bool:
        self._given_up |= report.broken
        if self._given_up:
            return False
        try:
            for outcome in report.outcomes:
                if not outcome.written:
                    self._write(outcome)
            self.schedule.note(report.outcomes, report.unstarted, report.signal)
            go_on = report.under_way is None or self.schedule.lets_go_on(report.under_way)
            self._stored(report.outcomes)
        except Exception as error:  # the workers must be dismissed first
            self._failure, self._given_up = error, True
            return False
        return go_on


class Worker:
    """A worker's side of a run, which asks for tasks and does them.

    `ask` takes a report to the master and brings the answer. Without `write`, the master writes.
    """

    def __init__(
        self, world: World, ask: Callable[[Report], Answer], runner: Runner, write: Write | None
    ) -> None:
        self._ask, self._runner, self._write, self._stop = ask, runner, write, world.stop
        self._interval, self._lease = _report_interval(world), _lease_seconds(world, isolated=runner.isolated)
        self._batch: deque[Task] = deque()
        self._outcomes: list[Outcome] = []
        self._asked = self._next_report = 0.0
        self._next_memory: float = HUNGRY_FROM

    def work(self) -> None:
        try:
            while isinstance(batch := self._report(), list):
                self._batch.extend(batch)
                if batch:
                    self._run_next()
                while self._batch and not self._stop.signal and time.monotonic() < self._next_report:
                    self._run_next()
        except Exception:
            while not isinstance(self._ask(Report(broken=True)), Dismissal):
                pass
            raise

    def _run_next(self) -> None:
        self._next_memory = HUNGRY_FROM
        with suppress(CutOffError):
            outcome = self._runner.run(self._batch.popleft(), self._may_go_on)
            # Another rank may have finished this row if the lease is in doubt, so then the master decides.
            # It also writes every failure: a rank that freezes just here can then only repeat a sound row.
            if self._write and outcome.cause is None and time.monotonic() - self._asked < self._lease / 2:
                self._write(outcome)
                outcome.record, outcome.written = None, True
            self._outcomes.append(outcome)

    def _may_go_on(self, now: UnderWay) -> bool:
        if now.memory <= self._next_memory and time.monotonic() < self._next_report:
            return True
        self._next_memory = max(self._next_memory, MEMORY_STEP * now.memory)
        return bool(self._report(now))

    def _report(self, under_way: UnderWay | None = None) -> Answer:
        report = Report(self._outcomes, self._stop.signal, under_way, list(self._batch))
        self._outcomes, self._asked = [], time.monotonic()
        self._batch.clear()
        answer = self._ask(report)
        self._next_report = time.monotonic() + self._interval
        return answer


def serve(world: World, runner: Runner, master: Master, cores: int = 1) -> None:
    """Rank 0's part. It returns when the workers have left their loops, or have been abandoned.

    A lone rank forks a worker for each of its `cores`, where it may fork at all.
    """
    if world.size > 1:
        master.serve(world, isolated=runner.isolated)
        _leave_together(world)
        return
    if cores > 1 and runner.isolated and not runner.spawns:
        with closing(
            ForkedWorkers(world, cores, lambda own: Worker(own, own.ask_root, runner, None).work())
        ) as forked:
            master.serve(forked, isolated=True)
    Worker(world, master.answer, runner, None).work()  # which finds nothing left, unless all of those died


def work(world: World, runner: Runner, write: Write | None) -> None:
    """The part of every other rank."""

    def ask(report: Report) -> Answer:
        if (answer := world.ask_root(report)) is Dismissal.STAY:
            runner.close()
            while True:  # until rank 0 aborts the job
                time.sleep(LONGEST_STEP)
        return answer

    try:
        Worker(world, ask, runner, write).work()
    finally:
        runner.close()
        _leave_together(world)


def _leave_together(world: World) -> None:
    """Make sure that every rank is still there before the file is closed.

    A host may have fallen silent since its last report, and closing the file would wait for it.
    """
    with suppress(HostsLost):
        world.barrier(MISSED_REPORTS * _report_interval(world) if world.stop.requested else world.silence)
    if world.size > 1:
        world.finish_sending()
