"""Correct an observed map, and forecast what is left, alone or under mpirun or srun."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hybrid_mpi.cli._job_options import add_config, add_job_options, add_mocks, stoppable_job

if TYPE_CHECKING:
    from hybrid_mpi.workflows.job import Workers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="DIR", help="the output folder")
    parser.add_argument(
        "--method",
        metavar="NAME",
        help="in place of clean.method (default: flexible; or adaptive, if the config has an [adaptive] "
        "table and adaptive is not compared)",
    )
    parser.add_argument(
        "--compare",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help="compare these methods with it, and leave out each template in turn",
    )
    add_mocks(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output in DIR")
    parser.add_argument(
        "--weights-only",
        action="store_true",
        help="write the maps and the weights, and run no forecast; the same command without it completes DIR",
    )
    add_job_options(parser)


def main(args: argparse.Namespace) -> int:
    with stoppable_job(args) as job:
        job.direct(partial(_clean, args))
    return 0


def _clean(args: argparse.Namespace, workers: "Workers") -> None:
    from hybrid_mpi.cleaning.result import Cleaning
    from hybrid_mpi.products.clean_folder import REPORT
    from hybrid_mpi.report.cleaning.tables import as_text, verdict
    from hybrid_mpi.workflows.clean import clean_into

    options = {
        name: getattr(args, name) for name in ("mocks", "method", "compare", "overwrite", "weights_only")
    }
    cleaning, _ = clean_into(workers, args.config, args.output, **options)
    for name, shell in cleaning.shells.items():
        print(f"{'' if cleaning.surveys.lone else f'Shell {name}'}\n{as_text(shell)}\n", flush=True)
    if isinstance(cleaning, Cleaning) and len(cleaning.shells) > 1:
        print(f"All shells together. {verdict(cleaning.verdict)}\n", flush=True)
    for warning in cleaning.all_warnings:
        workers.console.warn(warning)
    workers.console.say(f"Wrote {args.output}. Open {args.output / REPORT}.")
