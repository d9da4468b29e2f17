"""`run` and `clean` as functions. They raise rather than exit, and leave the process as they found it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis import Results
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.process import thread_limit
from hybrid_mpi.config.load import ConfigSource
from hybrid_mpi.methods.plugins import forget_edited_plugins
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.stopping import Stopped, StopRequest
from hybrid_mpi.workflows.job import Job, Workers
from hybrid_mpi.workflows.run import run_ensemble


def run(
    config: ConfigSource,
    output: str | os.PathLike[str],
    *,
    mocks: int | None = None,
    comm: Any = None,
    shard: tuple[int, int] = (0, 1),
    redo: Sequence[str] = (),
    time_limit: float | None = None,
    task_timeout: float | None = None,
    grace: float | None = None,
    in_process: bool = False,
    threads: int | None = None,
    single_writer: bool = False,
    quiet: bool = False,
) -> Results:
    """Run, resume or extend the ensemble in the file `output`, as `hybrid-mpi run` does.

    `config` is a path, a preset's name or a dict of the config's tables, in which a map may be a full-sky
    RING array and a spectrum an array from ℓ = 0. Every rank of `comm` (default: the whole job) must call
    this; rank 0's `config` counts. After `time_limit` seconds the results so far are returned. Bad input
    raises InputError, and a failed task RunError, on every rank.
    """
    if len(shard) != 2 or not 0 <= shard[0] < shard[1]:
        raise InputError(f"shard: {shard!r} is not (I, N) with I from 0 to N − 1, such as (0, 8).")
    times = {"time_limit": time_limit, "task_timeout": task_timeout, "grace": grace}
    with _job(comm, threads, single_writer, in_process, quiet, **times) as job:

        def program(workers: Workers) -> Results:
            run_ensemble(workers, config, Path(output), mocks=mocks, shard=shard, redo=_names(redo))
            return Results(Path(output))

        return job.direct(program)


def clean(
    config: ConfigSource,
    output: str | os.PathLike[str],
    *,
    method: str | None = None,
    compare: Sequence[str] = (),
    mocks: int | None = None,
    overwrite: bool = False,
    weights_only: bool = False,
    comm: Any = None,
    time_limit: float | None = None,
    task_timeout: float | None = None,
    grace: float | None = None,
    in_process: bool = False,
    threads: int | None = None,
    single_writer: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Clean the config's observed counts into the folder `output`, as `hybrid-mpi clean` does.

    `config`, `comm` and the errors are as for `run`. Every rank gets what summary.json holds; read its
    "warnings". If `time_limit` seconds pass first, RunError is raised and the work so far is kept. After
    that, or an interruption, the same call resumes.
    """
    from hybrid_mpi.workflows.clean import clean_into  # brings in the slow file writers

    def program(workers: Workers) -> dict[str, Any]:
        choices: dict[str, Any] = {"mocks": mocks, "method": method, "compare": _names(compare)}
        return clean_into(
            workers, config, Path(output), overwrite=overwrite, weights_only=weights_only, **choices
        )[1]

    times = {"time_limit": time_limit, "task_timeout": task_timeout, "grace": grace}
    try:
        with _job(comm, threads, single_writer, in_process, quiet, **times) as job:
            return job.direct(program)
    except Stopped as stop:  # it is a KeyboardInterrupt, which would end the caller's program
        raise RunError(f"Stopped early by {stop.args[0]}. The same call resumes.") from None


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


@contextmanager
def _job(
    comm: Any, threads: int | None, single_writer: bool, in_process: bool, quiet: bool, **times: float | None
) -> Iterator[Job]:
    if threads is not None and threads < 1:
        raise InputError(f"threads: must be 1 or more, not {threads}.")
    for name, seconds in times.items():
        if not isinstance(seconds, Real | None):
            raise InputError(f"{name}: give a number of seconds, not {seconds!r}.")
    forget_edited_plugins()
    with World.joined(comm, StopRequest(times.get("time_limit"))) as world, thread_limit(threads):
        yield Job(
            world,
            Console(quiet=quiet),
            single_writer,
            task_timeout=times.get("task_timeout"),
            grace=times.get("grace"),
            in_process=in_process,
        )
