"""Starts a job on a random number of ranks, and kills one of its processes at a random moment."""

import random
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import psutil

from hybrid_mpi.store.reading import audit, open_results, read_layout
from tools.support.commands import all_ended, family, finish, kill, ranks_of, start, wait_for

VICTIMS = ("launcher", "master", "worker")
WRITTEN = re.compile(r"^written: scenario '(.*)', mock (\d+),", re.MULTILINE)
PACE = {"PUPPET_SECONDS": "0.004"}  # keeps rows in store for every kill
MOST_RANKS = 3
Promise = tuple[str, int, str]  # a scenario, a mock and a method that a job has acknowledged


class Killer:
    def __init__(self, log: Path, seed: int) -> None:
        self.log, self.random = log, random.Random(seed)
        self.kills: Counter[tuple[str, str]] = Counter()
        self.rows_checked = 0
        self._victims: list[str] = []
        self._ranks = 0

    def other_ranks(self, fewest: int = 1) -> int:
        self._ranks = self.random.choice([n for n in range(fewest, MOST_RANKS + 1) if n != self._ranks])
        return self._ranks

    def said(self, text: str) -> bool:
        return text in self.log.read_text()

    def kill(
        self,
        command: Sequence[object],
        ready: Callable[[], bool],
        within: float,
        phase: Callable[[], str],
        env: dict[str, str] | None = None,
    ) -> bool:
        """Kills it `within` so many seconds of its being `ready`. False if it had ended well by then."""
        self._victims = self._victims or self.random.sample(VICTIMS, len(VICTIMS))
        victim = self._victims.pop()
        ranks = self.other_ranks(2 if victim == "worker" else 1)
        style = ["--single-writer"] if self.random.random() < 0.25 else []
        with self.log.open("w") as stream:
            job = start(*command, "-v", *style, ranks=ranks, stderr=stream, env=PACE | (env or {}))
        members: list[psutil.Process] = []
        try:
            self._wait_for(lambda: len(ranks_of(job)) == ranks, 0.02)
            members, found = family(job), ranks_of(job)
            target = {"launcher": members[0], "master": found[0], "worker": found[ranks - 1]}[victim]
            self._wait_for(ready, 0.002)
            time.sleep(self.random.uniform(0, within))
            now = phase()
            kill([target])
            members += [member for rank in found.values() for member in family(rank)]
            if finish(job).returncode == 0:
                return False
            self._wait_for(lambda: all_ended(members), 0.02)
        finally:
            kill(members or family(job))
        self.kills[now, victim] += 1
        return True

    def acknowledged(self, methods: Iterable[str]) -> set[Promise]:
        rows = WRITTEN.findall(self.log.read_text())
        return {(scenario, int(mock), method) for method in methods for scenario, mock in rows}

    def check_kept(self, output: Path, promised: set[Promise]) -> None:
        if not promised and not output.exists():
            return
        with open_results(output) as file:
            labels, intact = read_layout(file).labels, audit(file).intact
        for scenario, mock, method in promised:
            row = labels["scenario"].index(scenario), mock, labels["method"].index(method)
            assert intact[row], f"lost: scenario {scenario}, mock {mock}, method {method}"
        self.rows_checked += len({promise[:2] for promise in promised})

    def _wait_for(self, condition: Callable[[], bool], nap: float) -> None:
        wait_for(condition, nap, lambda: self.log.read_text()[-2000:])
