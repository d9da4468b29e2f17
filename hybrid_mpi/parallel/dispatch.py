"""The loops of the master, of a worker, and of a rank that is both."""

import socket
import time
import traceback
from collections.abc import Callable, Sequence

from hybrid_mpi.experiment.record import Record
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.schedule import Schedule
from hybrid_mpi.parallel.stopping import StopRequest
from hybrid_mpi.parallel.tasks import Outcome, Task
from hybrid_mpi.store.writing import RowWriter

Job = Callable[[str, int, Sequence[str]], Record]


def serve(world: World, schedule: Schedule, job: Job, writer: RowWriter, stop: StopRequest) -> None:
    """Hand out batches as workers come free, and write the rows that they could not."""
    if world.size == 1:
        while batch := schedule.next_batch():
            schedule.note(_execute(batch, job, writer, stop, rank=0), None)
        return

    def assign(worker: int) -> bool:
        batch = schedule.next_batch()
        world.send(batch, worker)
        return bool(batch)

    busy = sum(assign(worker) for worker in range(1, world.size))
    while busy:
        worker, (outcomes, written, signal) = world.receive()
        if not written:
            for outcome in outcomes:
                writer.write(outcome)
        schedule.note(outcomes, signal)
        busy -= not assign(worker)


def work(world: World, job: Job, writer: RowWriter | None, stop: StopRequest) -> None:
    """Run batches until an empty one. Without a `writer`, the records go to the master."""
    while batch := world.receive()[1]:
        outcomes = _execute(batch, job, writer, stop, world.rank)
        world.send((outcomes, writer is not None, stop.signal), 0)


def _execute(
    batch: list[Task], job: Job, writer: RowWriter | None, stop: StopRequest, rank: int
) -> list[Outcome]:
    outcomes = []
    for task in batch:
        record = cause = trace = None
        started = time.perf_counter()
        try:
            record = job(task.scenario, task.mock, task.methods)
        except (Exception, SystemExit) as error:
            cause = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
            trace = f"on {socket.gethostname()}: {traceback.format_exc()}"
        outcome = Outcome(task, rank, time.perf_counter() - started, time.time(), record, cause, trace)
        if writer is not None:
            writer.write(outcome)
            outcome.record = None
        outcomes.append(outcome)
        if stop.signal:
            break
    return outcomes
