"""The loops of the master, of a worker, and of a rank that is both."""

import socket
import time
import traceback
from collections.abc import Callable, Sequence

from hybrid_mpi.common.tasks import Outcome, Record, Task
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.schedule import Schedule
from hybrid_mpi.parallel.stopping import StopRequest

Perform = Callable[[str, int, Sequence[str]], Record]
Write = Callable[[Outcome], None]


def serve(world: World, schedule: Schedule, perform: Perform, write: Write, stop: StopRequest) -> None:
    """Hand out batches as workers come free, and write the rows that they could not."""
    if world.size == 1:
        while batch := schedule.next_batch():
            schedule.note(_execute(batch, perform, write, stop, rank=0), None)
        return

    def assign(worker: int, batch: list[Task]) -> bool:
        world.send(batch, worker)
        return bool(batch)

    busy, failure = sum(assign(worker, schedule.next_batch()) for worker in range(1, world.size)), None
    while busy:
        worker, (outcomes, written, signal) = world.receive()
        batch = []
        try:
            if failure is None:
                for outcome in () if written else outcomes:
                    write(outcome)
                schedule.note(outcomes, signal)
                batch = schedule.next_batch()
        except Exception as error:  # the workers must be dismissed first
            failure = error
        busy -= not assign(worker, batch)
    if failure:
        raise failure


def work(world: World, perform: Perform, write: Write | None, stop: StopRequest) -> None:
    """Run batches until an empty one. Without `write`, the records go to the master."""
    while batch := world.receive()[1]:
        try:
            world.send((_execute(batch, perform, write, stop, world.rank), write is not None, stop.signal), 0)
        except Exception:
            world.send(([], True, "an error"), 0)
            world.receive()  # the master's dismissal
            raise


def _execute(
    batch: list[Task], perform: Perform, write: Write | None, stop: StopRequest, rank: int
) -> list[Outcome]:
    outcomes = []
    for task in batch:
        record = cause = trace = None
        started = time.perf_counter()
        try:
            record = perform(task.scenario, task.mock, task.methods)
        except (Exception, SystemExit) as error:
            cause = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
            trace = f"on {socket.gethostname()}: {traceback.format_exc()}"
        outcome = Outcome(task, rank, time.perf_counter() - started, time.time(), record, cause, trace)
        if write is not None:
            write(outcome)
            outcome.record = None
        outcomes.append(outcome)
        if stop.signal:
            break
    return outcomes
