"""The product as it is shipped, used from outside the checkout."""

import shutil
import subprocess
import sys

import pytest
from conftest import ROOT, skip_unless

from hybrid_mpi.store.backlog import read_status
from tools.support.commands import finish, start_python


def call(*args, **options):
    result = subprocess.run(
        list(map(str, args)), capture_output=True, encoding="utf-8", timeout=400, **options
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def wheel(folder):
    source = folder / "source"
    shutil.copytree(ROOT / "hybrid_mpi", source / "hybrid_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
    return next(folder.glob("*.whl"))


def git_url(folder):
    skip_unless((ROOT / ".git").exists() and shutil.which("git"), "this is not a git clone")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_runs_the_main_job(tmp_path, package):
    site = tmp_path / "site"
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--target", site]
    call(sys.executable, "-m", "pip", "install", *options, package(tmp_path))

    def installed(*args, ranks=None):
        result = finish(start_python(*args, ranks=ranks, cwd=tmp_path, env={"PYTHONPATH": str(site)}))
        assert result.returncode == 0, result.stderr
        return result.stdout

    assert installed("-c", "import hybrid_mpi; print(hybrid_mpi.__file__)").startswith(str(site))
    installed(site / "bin" / "hybrid-mpi", "run", "demo", "--mocks", 1, "-o", "out.h5", ranks=2)
    assert read_status(tmp_path / "out.h5").done == 3
    installed("-m", "hybrid_mpi", "report", "out.h5", "-o", "report.html", "--scenario", "seven-both")
    assert "seven-both" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_environment_wrapper_keeps_the_folder_the_output_and_the_exit_code(tmp_path):
    skip_unless(sys.prefix == str(ROOT / ".env"), "the tests were not started through tools/env")
    script = "import os, sys; print(os.getcwd(), sys.prefix, input()); sys.exit(7)"
    result = subprocess.run(
        [ROOT / "tools" / "env", "python", "-c", script],
        cwd=tmp_path,
        input="in",
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stdout) == (7, f"{tmp_path} {ROOT / '.env'} in\n")
