"""In a SLURM batch script, launch `run` or `clean`, again if it is killed, and requeue until it is done."""

import argparse

from hybrid_mpi.common.console import Console
from hybrid_mpi.parallel.supervisor import Supervisor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("supervised", choices=("run", "clean"), metavar="COMMAND", help="run or clean")
    parser.add_argument(
        "arguments", nargs=argparse.REMAINDER, metavar="ARGUMENT", help="that command's own arguments"
    )


def main(args: argparse.Namespace) -> int:
    return Supervisor(["hybrid-mpi", args.supervised, *args.arguments], Console()).run()
