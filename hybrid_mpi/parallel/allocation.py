"""The SLURM job that this process runs in: how to launch ranks on it, and how to requeue it."""

import os
import re
import shlex
import subprocess
from pathlib import Path

from hybrid_mpi.common.errors import InputError


def count_from(variable: str, default: int) -> int:
    text = os.environ.get(variable) or str(default)
    if not text.isdecimal():
        raise InputError(f"{variable} is {text!r}. Set it to a whole number, or unset it.")
    return int(text)


def job_name() -> str | None:
    """The last element of an array has the array's own SLURM_JOB_ID, which names all its siblings too."""
    array, element = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{array}_{element}" if array and element else os.environ.get("SLURM_JOB_ID")


def ranks() -> int:
    """SLURM_NTASKS may be unset, or left over from the job in which sbatch was called."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_TASKS_PER_NODE", ""))
    places = sum(int(tasks) * int(nodes or 1) for tasks, nodes in groups)
    return min(filter(None, (places, count_from("SLURM_NTASKS", 0))), default=1)


def launcher() -> tuple[list[str], dict[str, str]]:
    """The words that start the ranks, and the environment for them."""
    try:
        words = shlex.split(os.environ.get("HYBRID_MPI_LAUNCHER") or f"mpiexec -n {ranks()}")
    except ValueError as error:
        raise InputError(f"HYBRID_MPI_LAUNCHER: {error}. Write it as you would type it.") from None
    variables = dict(os.environ)
    # Not for mpiexec, whose own srun would confine all the ranks of a node to the CPUs of one.
    if "srun" in (Path(word).name for word in words):
        variables["SLURM_NTASKS"] = variables["SLURM_NPROCS"] = str(ranks())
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
