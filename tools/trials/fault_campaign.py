"""Kills runs at random moments, resumes each on another number of ranks, and checks that nothing is lost.

A round takes one file through its creation and three extensions (mocks, a scenario, a method), killing
jobs while the file is built and while rows are written. It must end identical to an undisturbed run.
"""

import argparse
import itertools
import random
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil

from hybrid_mpi.store.creation import draft_path
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results, read_layout
from tools.support.commands import family, finish, hybrid_mpi, kill, ranks_of, start, write_config
from tools.support.small_runs import differing, small_config

VICTIMS = ("launcher", "master", "worker")
ACKNOWLEDGED = re.compile(r"^written: scenario '(.*)', mock (\d+),", re.MULTILINE)
PATIENCE = 120.0
PACE = {"PUPPET_SECONDS": "0.004"}  # keeps rows in store for every kill


def stages() -> list[dict[str, Any]]:
    first = small_config(mocks=400)
    more_mocks = first | {"mocks": 600}
    more_scenarios = more_mocks | {"scenarios": {"dust": {"beta": {"ebv": 0.1}}, **first["scenarios"]}}
    return [first, more_mocks, more_scenarios, more_scenarios | {"methods": ["none", *first["methods"]]}]


class Campaign:
    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self.random = folder, random.Random(seed)
        self.configs = [write_config(folder / f"{n}.toml", table) for n, table in enumerate(stages())]
        self.undisturbed = folder / "undisturbed.h5"
        hybrid_mpi("run", self.configs[-1], "-o", self.undisturbed, expect=0)
        self.kills: Counter[tuple[str, str]] = Counter()
        self.rows_checked = 0
        self._victims: list[str] = []
        self._ranks = 0

    def round(self, number: int, kills_while_writing: int) -> None:
        output = self.folder / f"round-{number}.h5"
        promised: set[tuple[str, int, str]] = set()
        for stage, (config, table) in enumerate(zip(self.configs, stages(), strict=True)):
            for building in [True] + [False] * kills_while_writing:
                log = self._killed_job(config, output, "extension" if stage else "creation", building)
                for (scenario, mock), method in itertools.product(
                    ACKNOWLEDGED.findall(log), table["methods"]
                ):
                    promised.add((scenario, int(mock), method))
                self._check_kept(output, promised)
        self._finish(output)
        self._damage_a_row(output)
        assert "1 damaged row(s)" in self._finish(output)
        output.unlink()

    def _other_ranks(self, fewest: int) -> int:
        self._ranks = self.random.choice([n for n in range(fewest, 5) if n != self._ranks])
        return self._ranks

    def _killed_job(self, config: Path, output: Path, build: str, building: bool) -> str:
        self._victims = self._victims or self.random.sample(VICTIMS, len(VICTIMS))
        victim, draft, log = self._victims.pop(), draft_path(output), self.folder / "log"
        ranks = self._other_ranks(2 if victim == "worker" else 1)
        style = ["--single-writer"] if self.random.random() < 0.25 else []
        with log.open("w") as stream:
            job = start("run", config, "-o", output, "-v", *style, ranks=ranks, stderr=stream, env=PACE)
        members: list[psutil.Process] = []
        try:
            _wait_for(lambda: len(ranks_of(job)) == ranks, log, 0.02)
            members, found = family(job), ranks_of(job)
            target = {"launcher": members[0], "master": found[0], "worker": found[ranks - 1]}[victim]
            _wait_for(draft.exists if building else lambda: "written:" in log.read_text(), log, 0.001)
            time.sleep(self.random.uniform(0, 0.015 if building else 0.15))
            phase = build if draft.exists() else "writing" if "written:" in log.read_text() else "start-up"
            target.kill()
            assert finish(job).returncode != 0, "the job ended well although it was killed"
            _wait_for(lambda: not any(map(_alive, members)), log, 0.02)
        finally:
            kill(members or family(job))
        self.kills[phase, victim] += 1
        return log.read_text()

    def _check_kept(self, output: Path, promised: set[tuple[str, int, str]]) -> None:
        if not promised and not output.exists():
            return
        with open_results(output) as file:
            labels, intact = read_layout(file).labels, audit(file).intact
        for scenario, mock, method in promised:
            row = labels["scenario"].index(scenario), mock, labels["method"].index(method)
            assert intact[row], f"lost: scenario {scenario}, mock {mock}, method {method}"
        self.rows_checked += len({promise[:2] for promise in promised})

    def _finish(self, output: Path) -> str:
        job = hybrid_mpi("run", self.configs[-1], "-o", output, ranks=self._other_ranks(1), expect=0)
        assert not (names := differing(output, self.undisturbed)), f"unlike the undisturbed run: {names}"
        return job.stderr

    def _damage_a_row(self, output: Path) -> None:
        with h5py.File(output, "r") as file:
            errors = file["rel_error"].id
            position = errors.get_offset() + self.random.randrange(errors.get_storage_size())
        np.memmap(output, np.uint8, "r+")[position] ^= 1
        with open_results(output) as file:
            assert audit(file).count(State.DAMAGED) == 1


def _alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _wait_for(condition: Callable[[], bool], log: Path, nap: float) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"the job hangs, or ended early:\n{log.read_text()[-2000:]}"
        time.sleep(nap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, help="each has 12 kills")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        campaign = Campaign(Path(folder), args.seed)
        for number in range(args.rounds):
            campaign.round(number, kills_while_writing=2)
    for (phase, victim), count in sorted(campaign.kills.items()):
        print(f"{count:4} kills of the {victim} during {phase}")
    print(
        f"{campaign.kills.total()} kills; {campaign.rows_checked} checks of an acknowledged row, none lost; "
        f"{args.rounds} files identical to an undisturbed run, before and after a damaged row."
    )


if __name__ == "__main__":
    main()
