"""Check a config's inputs, MPI and HDF5, and estimate what the run will cost.

Under mpirun or srun it also tries the launcher, and parallel writes in the output folder.
"""

import argparse
from functools import partial
from pathlib import Path

from hybrid_mpi.cli._job_options import add_config, add_mocks, add_threads, whole_job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT.h5",
        help="check whether this file can be made or resumed, without writing it",
    )
    add_mocks(parser)
    add_threads(parser)
    parser.add_argument(
        "--quick", action="store_true", help="do not time a task, and so give no core-hours or memory"
    )
    parser.add_argument("--in-process", action="store_true", help="check a run that will have this option")


def main(args: argparse.Namespace) -> int:
    with whole_job(args.threads) as world:
        from hybrid_mpi.workflows.check import check_config
        from hybrid_mpi.workflows.job import Job

        check = partial(check_config, source=args.config, output=args.output, mocks=args.mocks)
        Job(world, in_process=args.in_process).direct(partial(check, timing=not args.quick))
    return 0
