"""Correct an observed map, and forecast what is left, alone or under mpirun or srun."""

import argparse
from pathlib import Path

from hybrid_mpi.cli._arguments import add_config, add_mocks, add_threads, config_loader
from hybrid_mpi.common.threads import limit_threads


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="DIR", help="the output folder")
    parser.add_argument("--method", metavar="NAME", help="in place of clean.method (default: adaptive)")
    add_mocks(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output in DIR")
    add_threads(parser)
    parser.add_argument(
        "--single-writer", action="store_true", help="rank 0 writes the forecast, without mpio"
    )


def main(args: argparse.Namespace) -> int:
    limit_threads(args.threads)

    from hybrid_mpi.config.settings import Config
    from hybrid_mpi.parallel.mpi import World
    from hybrid_mpi.workflows.clean import clean
    from hybrid_mpi.workflows.run import RunOptions

    def load() -> Config:
        config = config_loader(args)()
        chosen = config.clean.model_copy(update={"method": args.method or config.clean.method})
        return config.model_copy(update={"clean": chosen})

    options = RunOptions(single_writer=args.single_writer)
    clean(World(), load, Path(args.config), args.output, overwrite=args.overwrite, options=options)
    return 0
