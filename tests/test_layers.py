"""Data flows one way, and the quick commands stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import hybrid_mpi
from tools.support.commands import hybrid_mpi as command

PACKAGE = Path(hybrid_mpi.__file__).parent
IO = ("mpi4py", "h5py", "matplotlib", "astropy", "healpy", "jinja2", "pathlib", "os", "shutil", "io")
OUTER = tuple(
    f"hybrid_mpi.{name}" for name in ("inputs", "ensemble", "analysis", "report", "cli", "catalogue")
)
SLOW = {"healpy", "emcee", "numba", "astropy", "scipy", "matplotlib", "mpi4py.MPI", "pydantic", "sklearn"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers(paths, banned):
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in paths
        for name in imports(path)
        if any(f"{name}.".startswith(f"{prefix}.") for prefix in banned)
    }


def test_the_science_imports_no_mpi_file_or_plotting_code():
    science = [*PACKAGE.glob("sky/**/*.py"), *PACKAGE.glob("methods/**/*.py"), PACKAGE / "pipeline.py"]
    assert len(science) > 20
    assert importers(science, IO + OUTER) == set()


def test_one_module_imports_mpi():
    assert importers(PACKAGE.rglob("*.py"), ["mpi4py"]) == {"ensemble/mpi.py"}


def test_help_imports_nothing_slow():
    log = command("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}, expect=0).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "hybrid_mpi.cli" in loaded
    assert not loaded & (SLOW | {"numpy"})


def test_status_imports_nothing_slow():
    code = "import sys, hybrid_mpi.store.status; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not set(loaded.split()) & SLOW


@pytest.mark.parametrize("name", hybrid_mpi.__all__)
def test_each_public_name_loads_and_is_documented(name):
    assert getattr(hybrid_mpi, name).__doc__
    assert f"`{name}" in (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
