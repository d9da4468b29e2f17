"""Print each method's error on the spectrum, by scenario and band of multipoles."""

import argparse
import sys

from hybrid_mpi.cli._result_options import add_selection, selection
from hybrid_mpi.common.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_selection(parser)
    parser.add_argument(
        "--format",
        choices=("table", "csv", "json"),
        default="table",
        help="default: table, in per cent; CSV and JSON hold fractions",
    )


def main(args: argparse.Namespace) -> int:
    from hybrid_mpi.analysis import Results
    from hybrid_mpi.analysis.summary import as_csv, as_json, as_table, summarise

    summary = summarise(Results(args.file, args.method), **selection(args))
    if args.format == "csv":
        sys.stdout.buffer.write(as_csv(summary).encode())  # UTF-8 in every locale
        for warning in summary.warnings:
            Console().warn(warning)
    else:
        sys.stdout.write(as_json(summary) if args.format == "json" else as_table(summary))
    return 0
