"""`run` and `clean` as functions. They raise rather than exit, and leave the process as they found it."""

import operator
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from math import isnan
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis import Results
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.process import thread_limit
from hybrid_mpi.config.load import ConfigSource
from hybrid_mpi.methods.plugins import forget_edited_plugins
from hybrid_mpi.parallel.launcher import usable_cores
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.stopping import Stopped, StopRequest, abort_if_hosts_are_lost, aborts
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
    """Run, resume or extend an ensemble of mocks, as ``hybrid-mpi run`` does.

    Parameters
    ----------
    config : str, Path or dict
        A TOML file, a preset's name, or a dict of the config's tables, which may hold arrays.
    output : str or Path
        The result file.
    mocks : int, optional
        The number of mocks, in place of the config's.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, which are the whole job by default. All of them must make the call.
        Of the other arguments, only those of rank 0 count.
    shard : (int, int)
        With (I, N), run only the mocks I, I + N, I + 2N and so on.
    redo : list of str
        Methods to compute again.
    time_limit, task_timeout, grace : float, optional
        As the command's flags, in seconds. After the time limit, the results so far are returned.
    in_process, threads, single_writer
        As the command's flags.
    quiet : bool
        Print nothing. The output still records the warnings.

    Returns
    -------
    Results

    Raises
    ------
    InputError, RunError
        For bad input and for failed tasks, on every rank.

    Examples
    --------
    >>> config = {"mocks": 5, "methods": ["none", "additive"], "sky": {"nside": 16}}
    >>> config["scenarios"] = {"dusty": {"epsilon": {"ebv": 0.3}}}
    >>> hybrid_mpi.run(config, "dusty.h5", quiet=True).methods
    ('none', 'additive')
    """
    times = {"time_limit": time_limit, "task_timeout": task_timeout, "grace": grace}
    with _job(comm, threads, single_writer, in_process, quiet, **times) as job:

        def program(workers: Workers) -> Results:
            options: dict[str, Any] = {"mocks": mocks, "shard": _shard(shard), "redo": _names("redo", redo)}
            run_ensemble(workers, config, _path(output), **options)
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
    """Clean the config's observed counts into a folder, as ``hybrid-mpi clean`` does.

    After an interruption, the same call resumes.

    Parameters
    ----------
    config : str, Path or dict
        A TOML file, or a dict of the config's tables, which may hold arrays.
    output : str or Path
        The folder.
    method : str, optional
        The method, in place of ``clean.method``.
    compare : list of str
        Methods to compare with it, in place of ``clean.compare``.
    weights_only : bool
        Write the maps and the weights, and run no forecast. There are then no errors and no verdict.
    overwrite : bool
        Replace earlier output.
    time_limit : float, optional
        After so many seconds, keep the work so far and raise RunError.
    mocks, comm, task_timeout, grace, in_process, threads, single_writer, quiet
        As for `run`.

    Returns
    -------
    dict
        The contents of summary.json. Read its "verdict" and "warnings".

    Raises
    ------
    InputError, RunError
        For bad input and for work that cannot be finished, on every rank.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> seeing = rng.uniform(0.8, 1.2, 12 * 16**2)
    >>> sky = {"nside": 16, "counts": rng.poisson(100 / seeing)}
    >>> config = {"mocks": 20, "sky": sky, "templates": {"seeing": seeing}}
    >>> summary = hybrid_mpi.clean(config, "cleaned", method="multiplicative", quiet=True)
    >>> summary["templates"]["seeing"]["active"]
    True
    """
    from hybrid_mpi.workflows.clean import clean_into  # brings in the slow file writers

    def program(workers: Workers) -> dict[str, Any]:
        if not isinstance(method, str | None):
            raise InputError(f"method: give the name of a method, not {method!r}.")
        choices: dict[str, Any] = {"mocks": mocks, "method": method, "compare": _names("compare", compare)}
        return clean_into(
            workers, config, _path(output), overwrite=overwrite, weights_only=weights_only, **choices
        )[1]

    times = {"time_limit": time_limit, "task_timeout": task_timeout, "grace": grace}
    try:
        with _job(comm, threads, single_writer, in_process, quiet, **times) as job:
            return job.direct(program)
    except Stopped as stop:  # it is a KeyboardInterrupt, which would end the caller's program
        raise RunError(f"Stopped early by {stop.args[0]}. The same call resumes.") from None


def _path(output: Any) -> Path:
    if not isinstance(output, str | os.PathLike):
        raise InputError(f"output: give a path, not {output!r}.")
    return Path(output)


def _shard(shard: Any) -> tuple[int, int]:
    with suppress(TypeError, ValueError):
        index, count = map(operator.index, shard)
        if 0 <= index < count:
            return index, count
    raise InputError(f"shard: {shard!r} is not (I, N) with I from 0 to N − 1, such as (0, 8).")


def _names(argument: str, names: Any) -> tuple[str, ...]:
    with suppress(TypeError):
        found = (names,) if isinstance(names, str) else tuple(names)
        if all(isinstance(name, str) for name in found):
            return found
    raise InputError(f"{argument}: give the name of a method, or a list of names, not {names!r}.")


@contextmanager
def _job(
    comm: Any, threads: int | None, single_writer: bool, in_process: bool, quiet: bool, **times: float | None
) -> Iterator[Job]:
    """Only rank 0's arguments count, so they are checked there, once every rank can be told of a fault."""

    def checked() -> tuple[Any, ...]:
        if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
            raise InputError(f"threads: must be 1 or more, and a whole number, not {threads!r}.")
        for name, seconds in times.items():
            if seconds is not None and (not isinstance(seconds, Real) or isnan(seconds)):
                raise InputError(f"{name}: give a number of seconds, not {seconds!r}.")
        return threads, bool(single_writer), bool(in_process), bool(quiet), times

    forget_edited_plugins()
    try:
        with World.joined(comm) as world:
            threads, single_writer, in_process, quiet, times = world.broadcast(world.on_root(checked))
            world.stop = StopRequest(times["time_limit"])
            limits: dict[str, Any] = {name: times[name] for name in ("task_timeout", "grace")}
            console, limits["cores"] = Console(quiet=quiet), usable_cores(threads)
            job = world.each(lambda: Job(world, console, single_writer, in_process=in_process, **limits))
            with thread_limit(threads):
                yield job
    finally:
        if aborts:  # the other ranks can never return from this call, so the caller's program cannot go on
            Console().say(f"{sys.exception() or 'A host is lost, but the results are kept.'} Ending the job.")
            abort_if_hosts_are_lost(Stopped.exit_code)
