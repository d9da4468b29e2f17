"""Fit biases, f_NL and a lensing amplitude to a cleaned folder, and draw the posterior."""

import argparse
import sys
from pathlib import Path

from hybrid_mpi.cli._result_options import add_fitted_spectra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="what `clean` wrote; its shells need redshift"
    )
    parser.add_argument(
        "--parameters",
        nargs="+",
        metavar="NAME",
        help="any of bias, f_nl and lensing, or single names such as bias_near (default: every bias, and "
        "the amplitude of each CMB lensing map)",
    )
    add_fitted_spectra(parser)
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table", help="default: table")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="OUT", help="the folder for the page and samples (default: DIR)"
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed of the sampler (default: 0)")


def main(args: argparse.Namespace) -> int:
    from hybrid_mpi.analysis.inference.posterior import as_text
    from hybrid_mpi.workflows.fit import fit

    words = args.parameters and [word for text in args.parameters for word in text.split(",") if word]
    summary = fit(args.folder, words, args.ell, shells=args.shell, output=args.output, seed=args.seed)
    if args.format == "table":
        sys.stdout.write(as_text(summary, "table"))
    else:
        sys.stdout.buffer.write(as_text(summary, args.format).encode())  # UTF-8 in every locale
    return 0
