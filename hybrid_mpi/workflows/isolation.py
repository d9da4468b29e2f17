"""Runs the methods' code apart from the ranks: in the tasks of a file, and in the steps of the set-up.

A step of the set-up is a task without a row. So it is timed out, named, cut off and blamed in the same way.
"""

import io
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.tasks import Outcome, Record, SetUpStep, Steps, Suspect, Task, task_name
from hybrid_mpi.config.settings import Config
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.parallel.child import fork_obstacle, network_forbids_fork
from hybrid_mpi.parallel.dispatch import Master, serve, work
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.progress import Progress
from hybrid_mpi.parallel.runner import Runner
from hybrid_mpi.parallel.schedule import SetUpSchedule, Watch
from hybrid_mpi.parallel.stopping import Stopped
from hybrid_mpi.store.backlog import after_their_job, fault_of, read_suspects, save_suspects
from hybrid_mpi.workflows.job import Job, import_ahead, slow_imports

T = TypeVar("T")


def runner_for(job: Job, steps: Steps, config: Config | None) -> Runner:
    """A runner that isolates tasks in the best way that every rank allows. This is collective.

    A plug-in that a fork might hang runs in its rank, unless a timeout is set, which would show the hang.
    """
    world, plugins = job.world, config.plugins if config else {}
    imports = partial(plugin_sources, config.methods, plugins) if config else tuple
    runner = Runner(steps, world.rank, isolated=not job.in_process, timeout=job.task_timeout, imports=imports)

    def obstacle() -> str | None:
        if plugins and (found := fork_obstacle(job.earlier_threads)):
            return found
        if world.rank or world.size == 1:
            import_ahead(slow_imports(config) if config else ())
            if network_forbids_fork():
                runner.start()
        return runner.obstacle

    if runner.isolated and (found := next(filter(None, world.everyone(world.each(obstacle))), None)):
        if job.task_timeout is None or found.startswith(Runner.NO_FORK):
            runner.close()
            runner.isolated = False
        warning = (
            f"--task-timeout needs a fork, although {found}. If every task times out, leave it out."
            if runner.isolated
            else f"Tasks run in their ranks' own processes, as with --in-process, because {found}. "
            "A task that hangs or crashes then takes the job with it."
        )
        if world.rank == 0 and warning not in job.warned:
            job.warned.add(warning)
            job.console.warn(warning)
    return runner


class SetUpTasks:
    """Tasks without rows. The notes on those that earlier jobs have cut off lie beside the path `notes`."""

    scenarios, retries, requeues_for_retries = 1, 0, True

    def __init__(self, step: str, mocks: Sequence[int], methods: Sequence[str], notes: Path | None) -> None:
        self._notes = notes
        earlier = after_their_job(read_suspects(notes)) if notes else []
        self._others = [each for each in earlier if each.scenario != step]
        self.suspects = [each for each in earlier if each.scenario == step and each.mock in mocks]
        faults = {each.mock: fault_of(each) for each in self.suspects}
        self._tasks = [
            Task((0, mock), SetUpStep(step), mock, tuple(methods), known_fault=faults.get(mock))
            for mock in sorted(mocks, key=faults.__contains__)
        ]

    def __len__(self) -> int:
        return len(self._tasks)

    def __iter__(self) -> Iterator[Task]:
        return iter(self._tasks)

    def save(self, suspects: Sequence[Suspect]) -> None:
        if self._notes:
            save_suspects(self._notes, [*self._others, *suspects])


def run_set_up(job: Job, runner: Runner, tasks: SetUpTasks, take: Callable[[int, Record], None]) -> None:
    """Rank 0 is given each mock's record. Raises unless all of them succeed. This is collective."""
    world, failures = job.world, list[Outcome]()

    def note(outcome: Outcome) -> None:
        if outcome.cause is None and outcome.record:
            take(outcome.task.mock, outcome.record)
        else:
            failures.append(outcome)

    def take_part() -> None:
        if world.rank:
            return work(world, runner, None)
        progress = Progress(len(tasks), len(tasks), job.console, job.progress if len(tasks) > 1 else "none")
        watch = Watch(tasks.suspects, None, tasks.save, progress.say)
        workers = job.workers_for(len(tasks))
        schedule = SetUpSchedule(tasks, workers, job.stop, progress, watch, job.grace)
        master = Master(schedule, note, lambda _: watch.flush())
        with closing(progress):
            serve(world, runner, master, workers)
        master.raise_failure()
        if failures:
            raise _failure(failures)
        if progress.done < len(tasks):
            watch.raise_if_stalled()
            raise world.lost or Stopped(schedule.stopped_by)

    with closing(runner):
        world.each(take_part, interruptible=False)


def _failure(failures: Sequence[Outcome]) -> RunError:
    first = min(failures, key=lambda outcome: outcome.task.mock)
    more = f" So did {len(failures) - 1} more." if failures[1:] else ""
    remedy = "Raise --task-timeout, or mend" if "timed out" in str(first.cause) else "Mend"
    return RunError(
        f"{task_name(first.task.scenario, first.task.mock)} failed: {first.cause}.{more} {remedy} that "
        f"method or leave it out; the work so far is kept.\n{first.traceback or ''}".rstrip()
    )


def isolated(
    job: Job,
    config: Config,
    step: str,
    method: str | None,
    notes: Path | None,
    function: Callable[[], T],
    known: Sequence[object] = (),
) -> T:
    """Call `function` as this rank would run a task, so that a crash or a hang is named.

    What it changes may be lost. `step` and `method` name it in messages, and `notes` is as for SetUpTasks.
    Large objects that the result may refer to, and that this rank has already, should be `known`.
    """
    pickled = tried_apart(job, config, step, method, notes, function, known)
    return function() if pickled is None else _KnownUnpickler(pickled, known).load()


def tried_apart(
    job: Job,
    config: Config,
    step: str,
    method: str | None,
    notes: Path | None,
    function: Callable[[], object],
    known: Sequence[object] = (),
) -> bytes | None:
    """The pickled result of `function`. None if it cannot be isolated, or if the result cannot be pickled."""
    alone, records = replace(job, world=World(job.stop)), list[Record]()
    runner = runner_for(alone, partial(_called, function, known), config)
    if not runner.isolated:
        return None
    tasks = SetUpTasks(step, [0], [method] if method else [], notes)
    run_set_up(alone, runner, tasks, lambda _, record: records.append(record))
    if error := records[0].row.get("error"):
        raise error
    return records[0].row.get("result")


def _called(
    function: Callable[[], object], known: Sequence[object], step: str, mock: int, methods: Sequence[str]
) -> Iterator[Record]:
    if methods:
        yield Record()  # from here on a fault is the method's
    found: dict[str, object] = {}
    try:
        result = function()
    except (InputError, RunError) as error:
        found["error"] = error
    else:
        with suppress(pickle.PicklingError, TypeError, AttributeError), io.BytesIO() as file:
            _KnownPickler(file, known).dump(result)
            found["result"] = file.getvalue()
        del result  # it may be several large maps
    yield Record(found, {method: {} for method in methods})


class _KnownPickler(pickle.Pickler):
    """Writes each of the `known` objects as its place in that list."""

    def __init__(self, file: io.BytesIO, known: Sequence[object]) -> None:
        super().__init__(file, 5)
        self._places = {id(each): place for place, each in enumerate(known)}

    def persistent_id(self, obj: object) -> int | None:
        return self._places.get(id(obj))


class _KnownUnpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, known: Sequence[object]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._known = known

    def persistent_load(self, pid: int) -> object:
        return self._known[pid]
