"""Run, resume or extend an ensemble of mocks, alone or under mpirun or srun."""

import argparse
from pathlib import Path

from hybrid_mpi.cli._job_options import add_config, add_job_options, add_mocks, shard, stoppable_job
from hybrid_mpi.parallel.stopping import Stopped


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="OUT.h5", help="the result file")
    add_mocks(parser)
    parser.add_argument(
        "--shard",
        type=shard,
        default=(0, 1),
        metavar="I/N",
        help="run only mocks I, I + N, …; `merge` joins them",
    )
    parser.add_argument(
        "--redo",
        nargs="+",
        action="extend",
        default=[],
        metavar="METHOD",
        help="compute these methods again, as after editing a plug-in, and keep the others",
    )
    add_job_options(parser)


def main(args: argparse.Namespace) -> int:
    with stoppable_job(args) as job:
        from hybrid_mpi.workflows.run import run_ensemble

        options = {"mocks": args.mocks, "shard": args.shard, "redo": args.redo}
        tally = job.direct(lambda workers: run_ensemble(workers, args.config, args.output, **options))
    return Stopped.exit_code if tally.stopped_by else 0
