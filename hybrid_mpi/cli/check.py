"""Check a config's inputs, MPI and HDF5, and estimate what the run will cost.

Under mpirun or srun it also tries the launcher, and parallel writes in the output folder.
"""

import argparse
from pathlib import Path

from hybrid_mpi.cli._arguments import add_config, add_mocks, add_threads, config_loader
from hybrid_mpi.common.threads import limit_threads


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="OUT.h5", help="the file to make or resume; it is not written"
    )
    add_mocks(parser)
    add_threads(parser)
    parser.add_argument("--quick", action="store_true", help="time no task: no core-hours and no memory")


def main(args: argparse.Namespace) -> int:
    limit_threads(args.threads)

    from hybrid_mpi.parallel.mpi import World
    from hybrid_mpi.workflows.check import check_config

    check_config(World(), config_loader(args), args.output, timing=not args.quick)
    return 0
