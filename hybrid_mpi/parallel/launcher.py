"""What the launcher (mpirun, srun) says about this process, without asking MPI."""

import os
from pathlib import Path

# Most specific first: under sbatch, mpirun's ranks also inherit the SLURM step that started its daemons.
_SIZE_AND_RANK = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")


def launched() -> tuple[str, int, int] | None:
    """The variable that gives the number of processes started, that number, and this one's index."""
    for size, rank in _SIZE_AND_RANK:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return size, int(os.environ[size]), int(os.environ[rank])
    return None


def speaks() -> bool:
    """Whether this is the one process that should print what all of them have found."""
    started = launched()
    return started is None or started[2] == 0


def on_terminal() -> bool:
    """Whether standard error ends on a terminal. A launcher gives its ranks pipes, so look at its own."""
    if launched() is None:
        return os.isatty(2)
    process = os.getppid()
    try:
        while process > 1:
            folder = Path("/proc", str(process))
            if (folder / "comm").read_text().startswith(_LAUNCHERS):
                return str((folder / "fd" / "2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        pass
    return False
