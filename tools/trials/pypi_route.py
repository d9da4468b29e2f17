"""Installs the clone with dependencies from PyPI alone, in a fresh venv, and runs it there under mpiexec.

Usage: python3 -m tools.trials.pypi_route      (it needs only the standard library)
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
INSTALL_SECONDS, RUN_SECONDS = 900, 300
CONFIG = """
mocks = 8
methods = ["none", "hybrid", "adaptive", "enet"]
sky = { nside = 64, mean_count = 100 }
hybrid = { null_mocks = 40 }
scenarios.both = { epsilon = { fwhmg = 0.15 }, beta = { fwhmg = 0.15 } }
"""
CHECK = """
import sys
import h5py, numpy as np, hybrid_mpi

assert hybrid_mpi.__file__.startswith(sys.prefix), f"{hybrid_mpi.__file__} is not the installed copy"
with h5py.File("ranks.h5") as ranks, h5py.File("alone.h5") as alone:
    assert (ranks["status"][:] == 1).all(), "some tasks are not done"
    assert ranks["rank"][:].min() > 0, "no worker did the tasks, so mpiexec started separate jobs"
    assert np.array_equal(ranks["bandpower"], alone["bandpower"]), "three ranks do not give what one gives"
    errors = np.median(np.abs(ranks["bandpower"][0] / ranks["reference_bandpower"][0][:, None] - 1), (0, 2))
    print("median error of a bandpower:", *map("{} {:.1%}".format, ranks["method"].asstr(), errors))
    assert (errors[1:] < errors[0] / 2).all(), "a method left most of the contamination in"
"""


def call(folder: Path, seconds: int, *command: object) -> None:
    """Runs a program of the venv in `folder`, out of reach of any other environment's code or MPI."""
    tools = folder / "venv" / "bin"
    hidden = ("PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH", "CONDA_PREFIX")
    variables = {name: value for name, value in os.environ.items() if name not in hidden}
    variables |= {"PATH": f"{tools}{os.pathsep}{os.defpath}", "MPIEXEC_TIMEOUT": str(seconds)}
    program, *arguments = map(str, command)
    step = " ".join([program, *arguments[:1]])
    process = subprocess.Popen(
        [tools / program, *arguments],
        cwd=folder,
        env=variables,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        code = process.wait(seconds)
    except subprocess.TimeoutExpired:
        sys.exit(f"The route through PyPI failed: `{step} …` took over {seconds} s.")
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    if code:
        sys.exit(f"The route through PyPI failed: `{step} …` ended with code {code}.")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        # pip builds in the source folder, and would pack whatever an older build had left there.
        source = folder / "source"
        shutil.copytree(
            ROOT / "hybrid_mpi", source / "hybrid_mpi", ignore=shutil.ignore_patterns("__pycache__")
        )
        for file in ("setup.cfg", "pyproject.toml", "README.md"):
            shutil.copy(ROOT / file, source)
        venv.create(folder / "venv", with_pip=True, symlinks=True)
        quick = ("--quiet", "--no-compile", "--disable-pip-version-check")
        call(folder, INSTALL_SECONDS, "pip", "install", *quick, "./source[mpich]")
        (folder / "run.toml").write_text(CONFIG, encoding="utf-8")
        call(folder, RUN_SECONDS, "mpiexec", "-n", 3, "hybrid-mpi", "run", "run.toml", "-o", "ranks.h5")
        call(folder, RUN_SECONDS, "hybrid-mpi", "run", "run.toml", "-o", "alone.h5")
        call(folder, RUN_SECONDS, "python", "-c", CHECK)
        call(folder, RUN_SECONDS, "hybrid-mpi", "report", "ranks.h5", "-o", "report.html")
    print("The route through PyPI works.")


if __name__ == "__main__":
    main()
