"""Kills `run` and `clean` at random moments, resumes them on other ranks, and checks that nothing is lost.

With --host-faults it cuts off and freezes hosts instead, which needs root.
"""

import argparse
import tempfile
from pathlib import Path

from tools.trials.clean_rounds import CleanRounds
from tools.trials.host_rounds import HostRounds
from tools.trials.hosts import running_hosts
from tools.trials.killer import Killer
from tools.trials.run_rounds import RunRounds


def host_campaign(faults: int, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder, running_hosts(3) as hosts:
        killer, rounds = Killer(Path(folder, "log"), seed), 0
        runs = HostRounds(Path(folder), killer, hosts)
        while runs.faults.total() < faults:
            runs.round()
            rounds += 1
            print(f"round {rounds}: {runs.faults.total()} faults", flush=True)
    for what, count in (*sorted(runs.faults.items()), *sorted(runs.events.items())):
        print(f"{count:4} {what}")
    print(
        f"{runs.faults.total()} faults; {killer.rows_checked} checks of an acknowledged row, none lost; "
        f"{rounds} result files identical to an undisturbed one."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="at least; a round has 56")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--host-faults", type=int, metavar="N", help="at least so many, in place of kills")
    args = parser.parse_args()
    if args.host_faults:
        return host_campaign(args.host_faults, args.seed)
    with tempfile.TemporaryDirectory() as folder:
        killer, rounds = Killer(Path(folder, "log"), args.seed), 0
        runs, cleans = RunRounds(Path(folder), killer), CleanRounds(Path(folder), killer)
        while killer.kills.total() < args.kills:
            runs.round(kills_while_writing=9)
            cleans.round(kills_while_forecasting=4)
            rounds += 1
            print(f"round {rounds}: {killer.kills.total()} kills", flush=True)
    for (phase, victim), count in sorted(killer.kills.items()):
        print(f"{count:4} kills of the {victim} during {phase}")
    for cause, count in runs.failures.most_common():
        print(f"{count:4} tasks recorded as failed: {cause}")
    print(
        f"{killer.kills.total()} kills; {killer.rows_checked} checks of an acknowledged row, none lost; "
        f"{rounds} result files and {rounds} folders of `clean` identical to undisturbed ones."
    )


if __name__ == "__main__":
    main()
