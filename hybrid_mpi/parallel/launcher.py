"""What the launcher (mpirun, srun) says about this process, without asking MPI."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hybrid_mpi.common.errors import InputError

# Most specific first: under sbatch, mpirun's ranks also inherit the SLURM step that started its daemons.
_SIZE_AND_RANK = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")
_DAEMONS = ("slurmstepd", "hydra_", "orted", "prted")
_SHELLS = ("bash", "sh", "dash", "zsh", "ksh", "csh", "tcsh", "fish")
_STEP_VARIABLES = ("PMI_", "PMIX_", "SLURM_STEP", "SLURM_PMI", "SLURM_PROCID")


def count_from(variable: str, default: int) -> int:
    text = os.environ.get(variable) or str(default)
    if not text.isdecimal():
        raise InputError(f"{variable} is {text!r}. Set it to a whole number, or unset it.")
    return int(text)


def launched() -> tuple[str, int, int] | None:
    """The variable that gives the number of processes started, that number, and this one's index."""
    if _step_is_inherited():
        return None
    for size, rank in _SIZE_AND_RANK:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return size, int(os.environ[size]), int(os.environ[rank])
    return None


def usable_cores(threads: int | None) -> int:
    """The cores for this process's tasks: one if a launcher or the user has shared the machine out."""
    if threads or "OMP_NUM_THREADS" in os.environ or launched():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def forget_inherited_step() -> None:
    """Call this before MPI starts, or it waits for ever for the other tasks of `srun -n 4 --pty bash`."""
    if _step_is_inherited():
        for name in list(os.environ):
            if name.startswith(_STEP_VARIABLES) and not name.startswith("PMIX_MCA_"):
                del os.environ[name]


def speaks() -> bool:
    """Whether this is the one process that should print what all of them have found."""
    started = launched()
    return started is None or started[2] == 0


def on_terminal() -> bool:
    """Whether standard error ends on a terminal. A launcher gives its ranks pipes, so look at its own."""
    if launched() is None:
        return os.isatty(2)
    with suppress(OSError):
        for folder, name, _ in _ancestors():
            if name.startswith(_LAUNCHERS):
                return str((folder / "fd" / "2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False


def _step_is_inherited() -> bool:
    """Whether the step's variables are those of a shell from `srun --pty`, with no launcher since.

    That shell hands them on to what is typed in it, and to the batch jobs submitted from it.
    """
    if "SLURM_PTY_PORT" in os.environ:
        for _, name, arguments in _ancestors():
            if name.startswith(_LAUNCHERS + _DAEMONS):
                return False
            interactive = name in _SHELLS and all(word.startswith("-") for word in arguments)
            if interactive or any(word.endswith("/slurm_script") for word in arguments):
                return True
    return False


def _ancestors() -> Iterator[tuple[Path, str, list[str]]]:
    """The folder in /proc, the name and the arguments of each, from the parent up, as far as they show."""
    process = os.getppid()
    with suppress(OSError):
        while process > 1:
            folder = Path("/proc", str(process))
            name, words, stat = (
                os.fsdecode((folder / part).read_bytes()) for part in ("comm", "cmdline", "stat")
            )
            yield folder, name.strip(), words.rstrip("\0").split("\0")[1:]
            process = int(stat.rpartition(")")[2].split()[1])
