"""Sees a command through a SLURM job: launches its ranks, again if they are killed, and requeues."""

import os
import re
import shlex
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FrameType

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.process import handlers_kept
from hybrid_mpi.parallel.launcher import count_from, forget_inherited_step, speaks

DONE, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75
LINGERING = 15.0  # seconds
_CODE_FILE = "HYBRID_MPI_EXIT_CODE_FILE"


def leave_exit_code(code: int) -> None:
    """Tell the supervisor, if there is one, how the command ended.

    A launcher's own code does not: srun gives 1 whenever a process of the step has run out of memory.
    """
    if (path := os.environ.get(_CODE_FILE)) and speaks():
        with suppress(OSError):
            Path(path).write_text(str(code))


class Supervisor:
    def __init__(self, command: Sequence[str], console: Console) -> None:
        forget_inherited_step()
        launcher, self._variables = launch_command()
        self._command, self._console = [*launcher, *command], console
        self._max_relaunches = count_from("HYBRID_MPI_MAX_RELAUNCHES", 10)
        self._max_requeues = count_from("HYBRID_MPI_MAX_REQUEUES", 100)
        self._process: subprocess.Popen[bytes] | None = None
        self._warned = self._cancelled = False

    def run(self) -> int:
        """The exit code for the job."""
        if allocated_ranks() == 1:
            self._console.say("This job has one task. For more ranks, give sbatch --ntasks=N.")
        with handlers_kept():
            for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
                signal.signal(number, self._pass_on)
            code = self._launch_until_it_ends()
            if code == STOPPED and not self._cancelled:
                self._requeue()
        return code

    def _pass_on(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGUSR1:
            self._warned = True
            os.write(2, b"Time is nearly up.\n")
        else:
            self._cancelled = True
        if self._process and number != signal.SIGINT:  # Ctrl-C has reached the launcher already
            self._process.send_signal(number)

    def _launch_until_it_ends(self) -> int:
        relaunches = 0
        while True:
            code, of_launcher = self._launch()
            if code is not None:
                return code
            if self._warned or self._cancelled:  # a signal kills ranks that do not listen for it yet
                return STOPPED
            if of_launcher in (DONE, BAD_INPUT, STOPPED):  # rank 0 ran on another node, or in a container
                return of_launcher
            death = f"The ranks were killed, or never started: the launcher's exit code is {of_launcher}."
            if relaunches == self._max_relaunches:
                self._console.say(
                    f"{death} Giving up after {relaunches} relaunches. Look above for the cause; if it is "
                    "memory, ask sbatch for more. The same command resumes."
                )
                return FAILED
            relaunches += 1
            self._console.say(f"{death} Launching again ({relaunches} of {self._max_relaunches}).")

    def _launch(self) -> tuple[int | None, int]:
        """The command's exit code, or None if it left none; and the launcher's."""
        with tempfile.TemporaryDirectory(prefix="hybrid-mpi-") as folder:
            note = Path(folder, "exit-code")
            try:
                self._process = subprocess.Popen(
                    self._command, env=self._variables | {_CODE_FILE: str(note)}, stdin=subprocess.DEVNULL
                )
            except OSError as error:
                raise InputError(
                    f"Cannot start {self._command[0]}: {error.strerror}. Put it on the PATH, or name "
                    "another launcher in HYBRID_MPI_LAUNCHER."
                ) from None
            if self._warned or self._cancelled:  # while there was no launcher to tell
                self._process.terminate()
            of_launcher = self._wait(self._process, note)
            with suppress(OSError, ValueError):
                return int(note.read_text()), of_launcher
        return None, of_launcher

    def _wait(self, launcher: subprocess.Popen[bytes], note: Path) -> int:
        """Wait for the launcher to end.

        A launcher may wait for ever for a host that has died, although the command has ended.
        """
        ended = float("inf")
        while time.monotonic() < ended + LINGERING:
            with suppress(subprocess.TimeoutExpired):
                return launcher.wait(1)
            if note.exists():
                ended = min(ended, time.monotonic())
        self._console.say("The command has ended, but its launcher has not. Killing it.")
        launcher.kill()
        return launcher.wait()

    def _requeue(self) -> None:
        name = job_name()
        if name and count_from("SLURM_RESTART_COUNT", 0) >= self._max_requeues:
            self._console.say("Requeued too often; submit the same command again to go on.")
        elif name:
            self._console.say(f"Requeueing job {name}.")
            if not requeue(name):
                self._console.say("SLURM did not requeue it; submit the same command again to go on.")


def job_name() -> str | None:
    """The last element of an array has the array's own SLURM_JOB_ID, which names all its siblings too."""
    array, element = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{array}_{element}" if array and element else os.environ.get("SLURM_JOB_ID")


def allocated_ranks() -> int:
    """Count the ranks of the SLURM allocation.

    SLURM_NTASKS may be unset, or left over from the job in which sbatch was called.
    """
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_TASKS_PER_NODE", ""))
    places = sum(int(tasks) * int(nodes or 1) for tasks, nodes in groups)
    return min(filter(None, (places, count_from("SLURM_NTASKS", 0))), default=1)


def launch_command() -> tuple[list[str], dict[str, str]]:
    """The words that start the ranks, and the environment for them."""
    try:
        words = shlex.split(os.environ.get("HYBRID_MPI_LAUNCHER") or f"mpiexec -n {allocated_ranks()}")
    except ValueError as error:
        raise InputError(f"HYBRID_MPI_LAUNCHER: {error}. Write it as you would type it.") from None
    variables = dict(os.environ)
    # Not for mpiexec, whose own srun would confine all the ranks of a node to the CPUs of one.
    if "srun" in (Path(word).name for word in words):
        variables["SLURM_NTASKS"] = variables["SLURM_NPROCS"] = str(allocated_ranks())
        variables.setdefault("SLURM_KILL_BAD_EXIT", "1")  # or the others wait for a dead rank
        if cpus := variables.get("SLURM_CPUS_PER_TASK"):  # which srun ignores in 22.05 and 23.02
            variables.setdefault("SRUN_CPUS_PER_TASK", cpus)
    return words, variables


def requeue(name: str) -> bool:
    """Whether SLURM agreed. It then ends this process."""
    try:
        return subprocess.run(["scontrol", "requeue", name]).returncode == 0
    except OSError:
        return False
