"""A round in which hosts are cut off or frozen under `run`, for a moment or for good.

The file must keep every row that was acknowledged, and end identical to that of an undisturbed run.
"""

import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

from hybrid_mpi.store.backlog import read_status
from tools.support.commands import family, finish, hybrid_mpi, kill, ranks_of, start, wait_for, write_config
from tools.support.small_runs import differing, small_config
from tools.trials.hosts import Hosts
from tools.trials.killer import Killer, Promise

SILENCE = 2  # seconds
PACE = {"PUPPET_SECONDS": "0.1", "HYBRID_MPI_SILENCE": str(SILENCE)}
FAULTS_A_JOB = 5
LONGEST_END = 30  # seconds after the signal to stop


class HostRounds:
    def __init__(self, folder: Path, killer: Killer, hosts: Hosts, mocks: int = 300) -> None:
        self.killer, self.hosts = killer, hosts
        self.output, self.undisturbed = folder / "hosts.h5", folder / "one host.h5"
        self.config = write_config(folder / "hosts.toml", small_config(mocks=mocks))
        hybrid_mpi("run", self.config, "-o", self.undisturbed, expect=0)
        self.faults: Counter[str] = Counter()
        self.events: Counter[str] = Counter()

    def round(self) -> None:
        promised: set[Promise] = set()
        while not self.output.exists() or read_status(self.output).pending:
            promised |= self._job()
            self.killer.check_kept(self.output, promised)
        assert not (names := differing(self.output, self.undisturbed)), f"unlike the undisturbed run: {names}"
        self.output.unlink()

    def _job(self) -> set[Promise]:
        killer, hosts, random = self.killer, self.hosts, self.killer.random
        flags = ["-v", "--grace", 1, "--task-timeout", 10, *(["--single-writer"] * (random.random() < 0.25))]
        with killer.log.open("w") as log:
            job = start(
                "run", self.config, "-o", self.output, *flags, on=hosts.launcher(1), stderr=log, env=PACE
            )
        try:
            wait_for(lambda: killer.said("written:") or job.poll() is not None)
            for turns_left in reversed(range(FAULTS_A_JOB)):
                time.sleep(random.uniform(0, 1))
                self._fault(job, for_good=not turns_left)
            for rank in [ranks_of(job).get(0)] if job.poll() is None else []:
                rank.send_signal(signal.SIGUSR1)
            code = finish(job, LONGEST_END).returncode
            assert code in (0, 75), f"exit code {code}\n{killer.log.read_text()[-2000:]}"
            for number in hosts.numbers:  # what is left of the job may now write again
                self._restore(number)
            time.sleep(0.5)
        finally:
            kill(family(job))
            for number in hosts.numbers:
                hosts.reboot(number)
        self.events.update({f"jobs that exited {code}": 1})
        for word in ("silent", "back"):
            self.events[f"lines of `{word}:`"] += killer.log.read_text().count(f"\n{word}: ")
        assert not read_status(self.output).failed if self.output.exists() else code == 75
        return killer.acknowledged(small_config()["methods"])

    def _fault(self, job: subprocess.Popen[str], *, for_good: bool) -> None:
        """None is made in a job's last moments, when the ranks close the file together."""
        if job.poll() is not None or read_status(self.output, check_seals=False).pending < 20:
            return
        random = self.killer.random
        number, kind = random.choice(self.hosts.numbers[1:]), random.choice(["cut off", "frozen"])
        if kind == "frozen":
            self.hosts.signal(number, signal.SIGSTOP)
        else:
            self.hosts.link(number, up=False)
        self.faults[f"{kind} {'until the job had ended' if for_good else 'for a while'}"] += 1
        time.sleep(random.uniform(0, 2 * SILENCE))
        if not for_good:
            self._restore(number)

    def _restore(self, number: int) -> None:
        self.hosts.signal(number, signal.SIGCONT)
        self.hosts.link(number, up=True)
