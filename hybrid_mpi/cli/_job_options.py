"""The options of the commands that compute, and the ranks on which they run."""

import argparse
import gc
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.parallel.launcher import usable_cores
from hybrid_mpi.parallel.stopping import StopRequest

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}

RARE_COLLECTIONS = 100_000  # new objects; at Python's 700, collecting takes a fifth of the imports' time


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="a TOML file, or a preset's name (see `init --list`)"
    )


def add_mocks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mocks", type=positive_integer, metavar="N", help="the number of mocks, in place of the config's"
    )


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        type=positive_integer,
        metavar="N",
        help="the threads of each rank (default: OMP_NUM_THREADS, else 1); with neither, a process that "
        "no launcher started runs a task on each of its cores",
    )


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def seconds(text: str) -> float:
    if match := re.fullmatch(r"(\d+\.?\d*)([smhd]?)", text):
        return float(match[1]) * _UNITS[match[2]]
    if match := re.fullmatch(r"(?:(\d+)-(?=\d+:\d+:))?(?:(\d+):)?(\d+):(\d\d)", text):
        return sum(
            int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)
        )
    raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 600 (seconds), 90m, 2h or 1-12:00:00")


def shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 0 to N − 1, such as 0/8")
    return int(match[1]), int(match[2])


if TYPE_CHECKING:
    from hybrid_mpi.parallel.mpi import World
    from hybrid_mpi.workflows.job import Job


@contextmanager
def whole_job(threads: int | None, stop: StopRequest | None = None) -> Iterator["World"]:
    """Join every rank that the launcher started. An error that only one of them knows of aborts them all."""
    gc.set_threshold(RARE_COLLECTIONS)
    # UCX would give a silent host up for good after half a minute, and MPICH then crashes in sending to it.
    for name in ("UCX_TCP_KEEPIDLE", "UCX_KEEPALIVE_INTERVAL"):
        os.environ.setdefault(name, "inf")
    limit_threads(threads)
    from hybrid_mpi.parallel.mpi import World

    with World.joined(stop=stop) as world, world.guard():
        yield world


def add_job_options(parser: argparse.ArgumentParser) -> None:
    for flag, purpose in {
        "--time-limit": "hand out no task after this long, and exit 75: seconds, or 90m, 2h, [D-]HH:MM:SS",
        "--grace": "cut off a task this long after the time limit or a signal (default: 30 s, or twice the "
        "longest finished task)",
        "--task-timeout": "record a task that takes longer as failed",
    }.items():
        parser.add_argument(flag, type=seconds, metavar="TIME", help=purpose)
    parser.add_argument(
        "--in-process", action="store_true", help="run tasks in the rank itself, for a debugger or a GPU"
    )
    add_threads(parser)
    parser.add_argument(
        "--single-writer", action="store_true", help="let rank 0 write every row, without parallel HDF5"
    )
    parser.add_argument(
        "--progress",
        choices=("auto", "bar", "lines"),
        default="auto",
        help="show a bar or lines (default: a bar on a terminal)",
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="print a line for each row written")


@contextmanager
def stoppable_job(args: argparse.Namespace) -> Iterator["Job"]:
    """Start the job that the options of `add_job_options` describe."""
    stop = StopRequest(args.time_limit)
    stop.listen()  # before the slow imports, during which SIGUSR1 would kill
    cores = usable_cores(args.threads)  # before we set OMP_NUM_THREADS ourselves
    with whole_job(args.threads, stop) as world:
        from hybrid_mpi.common.console import Console
        from hybrid_mpi.workflows.job import Job

        names = ("single_writer", "progress", "task_timeout", "grace", "in_process")
        options: dict[str, Any] = {name: getattr(args, name) for name in names}
        yield world.each(lambda: Job(world, Console(args.verbose), cores=cores, **options))
