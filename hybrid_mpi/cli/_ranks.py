"""The ranks of a command that may run under a launcher."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hybrid_mpi.cli._arguments import add_threads, seconds
from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.parallel.stopping import StopRequest

if TYPE_CHECKING:
    from hybrid_mpi.parallel.mpi import World
    from hybrid_mpi.workflows.job import Job


@contextmanager
def whole_job(threads: int | None, stop: StopRequest | None = None) -> Iterator["World"]:
    """Every rank that the launcher started. An error that only one of them knows of aborts them all."""
    limit_threads(threads)
    from hybrid_mpi.parallel.mpi import World

    with World.joined(stop=stop) as world, world.guard():
        yield world


def add_job_options(parser: argparse.ArgumentParser) -> None:
    for flag, purpose in {
        "--time-limit": "hand out no task after this long, and exit 75: seconds, or 90m, 2h, [D-]HH:MM:SS",
        "--grace": "cut off a task so long after the time limit or a signal (default: 30 s, or twice the "
        "longest finished task)",
        "--task-timeout": "record a task that takes longer as failed",
    }.items():
        parser.add_argument(flag, type=seconds, metavar="TIME", help=purpose)
    parser.add_argument(
        "--in-process", action="store_true", help="run tasks in the rank itself, for a debugger or a GPU"
    )
    add_threads(parser)
    parser.add_argument("--single-writer", action="store_true", help="rank 0 writes every row, without mpio")
    parser.add_argument("--progress", choices=("auto", "bar", "lines"), default="auto", help="default: auto")
    parser.add_argument("-v", "--verbose", action="store_true", help="print a line for each row written")


@contextmanager
def stoppable_job(args: argparse.Namespace) -> Iterator["Job"]:
    """As the options of `add_job_options` describe it."""
    stop = StopRequest(args.time_limit)
    stop.listen()  # before the slow imports, during which SIGUSR1 would kill
    with whole_job(args.threads, stop) as world:
        from hybrid_mpi.common.console import Console
        from hybrid_mpi.workflows.job import Job

        names = ("single_writer", "progress", "task_timeout", "grace", "in_process")
        options: dict[str, Any] = {name: getattr(args, name) for name in names}
        yield world.each(lambda: Job(world, Console(args.verbose), **options))
