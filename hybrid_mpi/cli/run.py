"""Run, resume or extend an ensemble of mocks, alone or under mpirun or srun."""

import argparse
from pathlib import Path

from hybrid_mpi.cli._arguments import add_config, add_mocks, add_threads, config_loader, seconds, shard
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.threads import limit_threads
from hybrid_mpi.parallel.stopping import StopRequest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="OUT.h5", help="the result file")
    add_mocks(parser)
    parser.add_argument(
        "--shard",
        type=shard,
        default=(0, 1),
        metavar="I/N",
        help="run only mocks I, I + N, …; `merge` joins them",
    )
    parser.add_argument(
        "--time-limit",
        type=seconds,
        metavar="TIME",
        help="hand out no task after this long, and exit 75: seconds, or 90m, 2h, [D-]HH:MM:SS",
    )
    add_threads(parser)
    parser.add_argument("--single-writer", action="store_true", help="rank 0 writes every row, without mpio")
    parser.add_argument("--progress", choices=("auto", "bar", "lines"), default="auto", help="default: auto")
    parser.add_argument("-v", "--verbose", action="store_true", help="print a line for each row written")


def main(args: argparse.Namespace) -> int:
    stop = StopRequest(args.time_limit)
    stop.listen()  # before the slow imports, during which SIGUSR1 would kill
    limit_threads(args.threads)

    from hybrid_mpi.parallel.mpi import World
    from hybrid_mpi.workflows.loading import load_pipeline
    from hybrid_mpi.workflows.run import RunOptions, run_ensemble

    world = World()
    stop.listen()  # again, since MPI libraries install handlers of their own
    load = config_loader(args)
    return run_ensemble(
        world,
        lambda: load_pipeline(load()),
        args.output,
        stop=stop,
        console=Console(args.verbose),
        options=RunOptions(args.shard, args.single_writer, args.progress),
    )
