"""Write one self-contained HTML page about a result file, and its figures on request."""

import argparse
from pathlib import Path

from hybrid_mpi.cli._result_options import add_fitting, add_selection, fitting, selection
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_selection(parser)
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="R.html", help="the page to write"
    )
    parser.add_argument("--figures", type=Path, metavar="DIR", help="also save each figure in this folder")
    parser.add_argument(
        "--figure-format", choices=("pdf", "png"), help="the format of those files (default: pdf)"
    )
    add_fitting(parser)


def main(args: argparse.Namespace) -> int:
    if args.figure_format and not args.figures:
        raise InputError("--figure-format needs --figures DIR, the folder to save them in.")

    from hybrid_mpi.analysis import Results
    from hybrid_mpi.report.ensemble.pages import write_report

    results = Results(args.file, args.method)
    count = write_report(
        results,
        args.output,
        figures=args.figures,
        figure_format=args.figure_format or "pdf",
        fitting=fitting(args),
        **selection(args),
    )
    counts, saved = results.counts(), f", also in {args.figures}" if args.figures else ""
    Console().say(f"{args.output}: {counts.done} of {counts.total} rows; {count} figures{saved}.")
    return 0
