"""Print what each method's residual does to fitted parameters, beside their statistical errors."""

import argparse
import sys

from hybrid_mpi.cli._result_options import add_fitting, add_rows, chosen_rows, fitting
from hybrid_mpi.common.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_rows(parser)
    parser.add_argument(
        "--format",
        choices=("table", "csv", "json"),
        default="table",
        help="the form of the output (default: table)",
    )
    add_fitting(parser)


def main(args: argparse.Namespace) -> int:
    from hybrid_mpi.analysis import Results
    from hybrid_mpi.analysis.shifts import outcome
    from hybrid_mpi.analysis.shifts.measure import measure_shifts

    shifts = measure_shifts(Results(args.file, args.method), **fitting(args), **chosen_rows(args))
    if args.format == "table":
        sys.stdout.write(outcome.as_table(shifts))
        return 0
    text = outcome.as_csv(shifts) if args.format == "csv" else outcome.as_json(shifts)
    sys.stdout.buffer.write(text.encode())  # UTF-8 in every locale
    for warning in shifts.warnings:
        Console().warn(warning)
    return 0
