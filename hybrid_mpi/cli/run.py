"""Run, resume or extend an ensemble of mocks, alone or under mpirun or srun."""

import argparse
from pathlib import Path

from hybrid_mpi.cli._arguments import add_config, add_mocks, add_threads, seconds, shard
from hybrid_mpi.cli._ranks import whole_job
from hybrid_mpi.common.console import Console
from hybrid_mpi.parallel.stopping import StopRequest

EXIT_STOPPED = 75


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
    with whole_job(args.threads) as world:
        from hybrid_mpi.workflows.ensemble import Job
        from hybrid_mpi.workflows.run import run_ensemble

        job = Job(world, Console(args.verbose), stop, args.single_writer, args.progress)
        tally = run_ensemble(job, args.config, args.output, mocks=args.mocks, shard=args.shard)
    return EXIT_STOPPED if tally.stopped_by else 0
