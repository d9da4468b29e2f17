"""Kills `run` and `clean` at random moments, resumes them on other ranks, and checks that nothing is lost."""

import argparse
import tempfile
from pathlib import Path

from tools.trials.clean_rounds import CleanRounds
from tools.trials.killer import Killer
from tools.trials.run_rounds import RunRounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="at least; a round has 56")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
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
