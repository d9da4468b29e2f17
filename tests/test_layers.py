"""Data flows one way, and the quick commands stay light."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import hybrid_mpi
from tools.support.commands import hybrid_mpi as command
from tools.support.commands import write_config

PACKAGE = Path(hybrid_mpi.__file__).parent
# A folder imports only from those before it.
LAYERS = (
    *("common", "sky", "methods", "config", "files", "survey", "experiment", "parallel", "store"),
    *("analysis", "cleaning", "report", "products", "workflows", "cli"),
)
IO = ("mpi4py", "h5py", "matplotlib", "astropy", "healpy", "jinja2", "pathlib", "os", "shutil", "io")


def inside(*folders):
    return tuple(f"hybrid_mpi.{folder}" for folder in folders)


# What a folder must not know of, although it lies below.
BANNED = {
    "sky": IO,
    "methods": IO,
    "experiment": IO + inside("files"),
    "files": inside("config.settings.Config", "config.load"),
    "survey": inside("config.settings.Config", "config.load"),
    "parallel": ("h5py", *inside(*LAYERS[1 : LAYERS.index("parallel")])),
    "store": inside("sky", "methods", "survey", "experiment", "parallel"),
    "cleaning": ("matplotlib", "h5py", "pathlib", *inside("parallel", "files")),
    "analysis": ("matplotlib", *inside("parallel")),
}
SLOW = {"healpy", "emcee", "numba", "astropy", "scipy", "matplotlib", "mpi4py.MPI", "pydantic", "sklearn"}
# What some runs need, or none.
OPTIONAL = {
    *("healpy", "emcee", "numba", "astropy", "astropy.table", "matplotlib", "sklearn", "pyarrow", "jinja2"),
    *("sacc", "healsparse", "camb", "pandas", "scipy.stats", "scipy.optimize", "scipy.interpolate"),
    *inside("methods.adaptive", "methods.flexible", "analysis", "cleaning", "report", "products"),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which would hide from these tests"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers(paths, banned):
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in paths
        for name in imports(path)
        if any(f"{name}.".startswith(f"{prefix}.") for prefix in banned)
    }


def test_every_folder_has_its_layer_and_states_its_job():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}
    folders = {path.parent for path in PACKAGE.glob("*/**/*.py")}
    assert {folder.name for folder in folders if folder.parent == PACKAGE} == set(LAYERS)
    for folder in folders:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))), folder


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_run_one_way(folder):
    above = inside(*LAYERS[LAYERS.index(folder) + 1 :])
    assert importers(PACKAGE.glob(f"{folder}/**/*.py"), above + BANNED.get(folder, ())) == set()


def test_no_modules_import_each_other():
    """Imports inside functions and for type checkers count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    del paths["hybrid_mpi"]  # it lists the public names, and every layer may ask it for the version

    def used(path):
        return {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & set(paths)

    graph = {module: used(path) - {module} for module, path in paths.items()}
    assert "hybrid_mpi.analysis.summary" in graph["hybrid_mpi.analysis.results"]
    graphlib.TopologicalSorter(graph).prepare()  # its error lists the modules of a cycle


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - set(LAYERS) == {"docs", "releases", "studies"}


def test_one_module_imports_mpi():
    assert importers(PACKAGE.rglob("*.py"), ["mpi4py"]) == {"parallel/mpi.py"}


def test_help_imports_nothing_slow():
    log = command("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}, expect=0).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "hybrid_mpi.cli" in loaded
    assert not loaded & (SLOW | {"numpy"})


def test_status_imports_nothing_slow():
    code = "import sys, hybrid_mpi.store.backlog; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not set(loaded.split()) & SLOW


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "from_files", "used"),
    [
        ("additive", False, set()),
        ("hybrid", True, {"emcee", "scipy.stats", "scipy.optimize", "scipy.interpolate", "numba", "astropy"}),
        (
            "adaptive",
            True,
            {"scipy.optimize", "numba", "astropy", *inside("methods.adaptive", "methods.flexible")},
        ),
    ],
)
def test_a_run_imports_only_what_it_uses(tmp_path, method, from_files, used):
    table = {"methods": [method], "mocks": 1, "sky": {"nside": 16}, "hybrid": {"null_mocks": 20}}
    table["scenarios"] = {"dusty": {"beta": {"ebv": 0.25}}}
    if from_files:
        hp.write_map(path := tmp_path / "ebv.fits", 2 + hp.pix2vec(16, np.arange(3072))[0], dtype=float)
        hp.write_map(mask := tmp_path / "mask.fits", np.arange(3072) < 2000, dtype=float)
        table["templates"] = {"ebv": str(path)}
        table["sky"] |= {"mask": str(mask), "spectrum": str(PACKAGE / "survey" / "cl_z0p09.txt")}
    config, env = write_config(tmp_path / "run.toml", table), {"PYTHONVERBOSE": "1"}
    log = command("run", config, "-o", tmp_path / "out.h5", env=env, expect=0).stderr
    loaded = set(re.findall(r"^import '([\w.]+)'", log, re.MULTILINE))
    assert loaded & OPTIONAL == used
