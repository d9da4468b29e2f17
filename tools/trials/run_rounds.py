"""A round of kills of `run`, with a method that misbehaves meanwhile.

It takes one file through its creation, three extensions (mocks, a scenario, a method) and the redo of an
edited plug-in, killing jobs while the file is built and while rows are written. The file is also moved
under a job, and damaged. It must end identical to an undisturbed run.
"""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_mpi.store.backlog import read_status
from hybrid_mpi.store.creation import draft_path
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results
from tools.support import small_runs
from tools.support.commands import finish, hybrid_mpi, start, wait_for, write_config
from tools.support.small_runs import differing, small_config
from tools.trials.killer import Killer, Promise

FAILED = re.compile(
    r"^failed: scenario '(.*)', mock (\d+), rank \d+: ([^;\n]*) \(in method 'puppet'\)$", re.M
)
FAULTS = (None, "RAISES", "CRASHES", "EXITS", "IS_KILLED", "HANGS")
SHARE = 0.1  # of the tasks that misbehave
TIMEOUT = 0.3


def _stages(folder: Path, mocks: int) -> list[dict[str, Any]]:
    """The plug-in of the last has been edited, so that it gives other numbers."""
    code, plugin = Path(small_runs.__file__).read_text(), folder / "small_runs.py"
    plugin.write_text(earlier := code.replace("names), luck))", "names), -luck))"))
    assert earlier != code
    first = small_config(mocks=mocks, plugins={"puppet": f"{plugin}:Puppet"})
    more_mocks = first | {"mocks": 3 * mocks // 2}
    more_scenarios = more_mocks | {"scenarios": {"dust": {"beta": {"ebv": 0.1}}, **first["scenarios"]}}
    more_methods = more_scenarios | {"methods": ["none", *first["methods"]]}
    return [
        first,
        more_mocks,
        more_scenarios,
        more_methods,
        more_methods | {"plugins": small_config()["plugins"]},
    ]


class RunRounds:
    def __init__(self, folder: Path, killer: Killer, mocks: int = 400) -> None:
        """The first stage has so many `mocks`. They must outlast the kills, which are each of a busy job."""
        self.killer, self.output, self.undisturbed = killer, folder / "round.h5", folder / "undisturbed.h5"
        self.stages = _stages(folder, mocks)
        self.configs = [write_config(folder / f"{n}.toml", table) for n, table in enumerate(self.stages)]
        hybrid_mpi("run", self.configs[-1], "-o", self.undisturbed, expect=0)
        with h5py.File(self.undisturbed) as file:
            self._luck = dict(zip(file["scenario"].asstr()[:], file["zeta"][:, :, -1, 0], strict=True))
        self.failures: Counter[str] = Counter()

    def round(self, kills_while_writing: int) -> None:
        promised: set[Promise] = set()
        for stage, (config, table) in enumerate(zip(self.configs, self.stages, strict=True)):
            command = ["run", config, "-o", self.output]
            build = "extension" if stage else "creation"
            if config == self.configs[-1]:
                command, build = [*command, "--redo", "puppet"], "redo"
                promised = {promise for promise in promised if promise[2] != "puppet"}
            for building in [True] + [False] * kills_while_writing:
                promised |= self._killed_job(command, table["methods"], build, building)
                self.killer.check_kept(self.output, promised)
        self.killer.check_kept(self.output, promised | self._move_the_file(command))
        self._finish()
        self._damage_a_row()
        assert "1 damaged row(s)" in self._finish()
        self.output.unlink()

    def _killed_job(self, command: list[Any], methods: list[str], build: str, building: bool) -> set[Promise]:
        killer, draft, fault = self.killer, draft_path(self.output), self.killer.random.choice(FAULTS)
        assert killer.kill(
            [*command, *(["--task-timeout", TIMEOUT] if fault == "HANGS" else [])],
            lambda: killer.said("written:") or (building and draft.exists()),
            0.015 if building else 0.15 + TIMEOUT * (fault == "HANGS"),
            lambda: build if draft.exists() else "writing" if killer.said("tasks to do") else "start-up",
            {f"PUPPET_{fault}": str(SHARE)} if fault else {},
        ), "the job ended well although it was killed"
        promised = killer.acknowledged(methods)
        for scenario, mock, cause in FAILED.findall(killer.log.read_text()):
            self.failures[cause] += 1
            promised |= {(scenario, int(mock), method) for method in methods if method != "puppet"}
        for failure in read_status(self.output).failures if self.output.exists() else ():
            guilty = self._luck[failure["scenario"]][failure["mock"]] < SHARE
            # On a crowded machine any task may miss so short a timeout.
            assert guilty or "timed out" in str(failure["cause"]), f"blamed for a kill: {failure}"
        return promised

    def _move_the_file(self, command: list[Any]) -> set[Promise]:
        killer, elsewhere = self.killer, self.output.with_name("moved.h5")
        with killer.log.open("w") as log:
            job = start(*command, "-v", ranks=killer.other_ranks(), stderr=log, env={"PUPPET_SECONDS": "0.1"})
        wait_for(lambda: killer.said("written:"))
        self.output.rename(elsewhere)
        assert finish(job).returncode == 1
        assert killer.said("was moved")
        elsewhere.rename(self.output)
        return killer.acknowledged(self.stages[-1]["methods"])

    def _finish(self) -> str:
        job = hybrid_mpi(
            "run", self.configs[-1], "-o", self.output, ranks=self.killer.other_ranks(), expect=0
        )
        assert not (names := differing(self.output, self.undisturbed)), f"unlike the undisturbed run: {names}"
        return job.stderr

    def _damage_a_row(self) -> None:
        with h5py.File(self.output, "r") as file:
            errors = file["rel_error"].id
            position = errors.get_offset() + self.killer.random.randrange(errors.get_storage_size())
        np.memmap(self.output, np.uint8, "r+")[position] ^= 1
        with open_results(self.output) as file:
            assert audit(file).count(State.DAMAGED) == 1
