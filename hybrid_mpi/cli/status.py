"""Show how far a run has come, while it runs or after. It verifies every row's checksum."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from hybrid_mpi.common.console import byte_size, duration

CAUSES_SHOWN = 10
TASKS_SHOWN = 5  # of each cause


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="OUT.h5", help="the result file")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    parser.add_argument("--quick", action="store_true", help="do not read the rows to find damaged ones")


def main(args: argparse.Namespace) -> int:
    from hybrid_mpi.store.backlog import read_status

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
        own = [each for each in status.failures if each["cause"] == cause][:TASKS_SHOWN]
        named = [f"scenario {each['scenario']!r}, mock {each['mock']}" for each in own]
        if named:
            print(f"{'':8} in {'; '.join(named)}{'; …' if count > len(named) else ''}")
    if len(status.causes) > CAUSES_SHOWN:
        print(f"and {len(status.causes) - CAUSES_SHOWN} more causes; --json lists all")
    for suspect in status.suspects[:CAUSES_SHOWN]:
        label = "slow" if suspect.slow else "large" if suspect.memory else "unfinished"
        state = (
            "was ended after" if not suspect.under_way else "running for" if status.running else "had run for"
        )
        held = f", holding {byte_size(suspect.memory)}" if suspect.memory else ""
        print(f"{label:10} {suspect}: {state} {duration(suspect.seconds)}{held}")
    if len(status.suspects) > CAUSES_SHOWN:
        print(f"and {len(status.suspects) - CAUSES_SHOWN} more such tasks; --json lists all")
    return 0
