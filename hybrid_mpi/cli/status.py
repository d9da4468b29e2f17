"""Show how far a run has come, while it runs or after. Checks every row's seal."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from hybrid_mpi.common.wording import duration

CAUSES_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="OUT.h5", help="the result file")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument("--quick", action="store_true", help="check no seal, which spares reading the rows")


def main(args: argparse.Namespace) -> int:
    from hybrid_mpi.store.status import read_status

    status = read_status(args.file, check_seals=not args.quick)
    if args.json:
        print(json.dumps(asdict(status), indent=1))
        return 0
    complete = status.done == status.total
    idle = "complete" if complete else "not running; the same `run` command resumes it"
    print(f"{args.file}: {f'running ({status.running})' if status.running else idle}")
    print(f"done       {status.done} of {status.total}")
    for name in ("failed", "damaged", "pending"):
        count = getattr(status, name)
        print(f"{name:10} {'not checked' if count is None else count}")
    if status.tasks_per_second and status.seconds_left is not None:
        print(f"rate       {status.tasks_per_second:.3g} tasks/s in the latest job")
        if not complete:
            print(f"time left  {duration(status.seconds_left)} at that rate")
    for cause, count in list(status.causes.items())[:CAUSES_SHOWN]:
        print(f"{count:6} × {cause}")
    if len(status.causes) > CAUSES_SHOWN:
        print(f"and {len(status.causes) - CAUSES_SHOWN} more causes; --json lists all")
    return 0
