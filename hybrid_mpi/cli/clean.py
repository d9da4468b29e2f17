"""Correct an observed map, and forecast what is left, alone or under mpirun or srun."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hybrid_mpi.cli._job_options import add_config, add_job_options, add_mocks, stoppable_job
from hybrid_mpi.common.console import Console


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
        help="set these methods beside it, and leave out each template in turn",
    )
    add_mocks(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output in DIR")
    add_job_options(parser)


def main(args: argparse.Namespace) -> int:
    with stoppable_job(args) as job:
        from hybrid_mpi.workflows.clean import clean_into

        choices = {"method": args.method, "compare": tuple(args.compare or ())}
        summary = clean_into(
            job, args.config, args.output, mocks=args.mocks, choices=choices, overwrite=args.overwrite
        )
    if job.world.rank == 0:
        _announce(summary, args.output, job.console)
    return 0


def _announce(summary: Mapping[str, Any], path: Path, console: Console) -> None:
    from hybrid_mpi.products.clean_folder import REPORT
    from hybrid_mpi.report.cleaning.tables import as_text

    for name, own in summary.get("shells", {"": summary}).items():
        print(f"{f'Shell {name}' if name else ''}\n{as_text(own)}\n", flush=True)
    for warning in summary["warnings"]:
        console.warn(warning)
    console.say(f"Wrote {path}. Open {path / REPORT}.")
