"""Join the result files of a job array into one."""

import argparse
from pathlib import Path

from hybrid_mpi.common.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="PART.h5", help="the files of `run --shard`")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="OUT.h5", help="the joined file")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT.h5 if it exists")


def main(args: argparse.Namespace) -> int:
    from hybrid_mpi.store.backlog import read_status
    from hybrid_mpi.store.creation import merge_files

    console = Console()
    merge_files(args.files, args.output, console, overwrite=args.overwrite)
    status = read_status(args.output)
    console.say(f"{args.output}: {status.done} of {status.total} tasks done, from {len(args.files)} file(s).")
    if status.done < status.total:
        console.warn(
            f"{status.pending} rows are missing, {status.failed} failed and {status.damaged} damaged. "
            f"Is a part left out? `hybrid-mpi run CONFIG -o {args.output}` finishes them."
        )
    return 0
