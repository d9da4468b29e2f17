"""Compiled code is reused exactly when compiling again would give the same."""

import errno
import importlib
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numba.core import event

from tools.support.commands import finish, start_python

CALLEE = """
import numpy as np
from hybrid_mpi.common.kernels import kernel
OFFSETS, SCALE = np.array([1.0, 2.0]), 10

@kernel()
def shifted(x):
    return x + OFFSETS[1]
"""
CALLER = """
import callee
from callee import shifted
from hybrid_mpi.common.kernels import kernel

@kernel(fastmath={"reassoc", "contract"})
def total(values):
    return callee.SCALE * shifted(values.sum())
"""
METHODS = """
import json, sys
from numba.core import event
from small_survey import results, small_pipeline
from hybrid_mpi.common.arrays import digest

names = ["hybrid", "adaptive", "flexible"]
with event.install_recorder("numba:compile") as compiled:
    pipeline = small_pipeline(names, {"s": {"epsilon": {"ebv": 0.15}, "beta": {"fwhmg": 0.15}}}, 20)
    digests = [digest(*results(pipeline, "s", name, 2).values()) for name in names]
kernels = {entry.data["dispatcher"].py_func.__module__ for _, entry in compiled.buffer}
print(json.dumps([digests, sorted(kernels)]))
"""


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Imports the two modules afresh. Gives the kernel's answer, and whether it was compiled."""
    monkeypatch.setenv("HYBRID_MPI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def call(callee=CALLEE, caller=CALLER, dtype=float):
        (tmp_path / "callee.py").write_text(callee)
        (tmp_path / "caller.py").write_text(caller)
        importlib.invalidate_caches()
        try:
            with event.install_recorder("numba:compile") as compiled:
                return importlib.import_module("caller").total(np.ones(3, dtype)), bool(compiled.buffer)
        finally:
            del sys.modules["caller"], sys.modules["callee"]

    return call


@pytest.mark.slow
def test_a_kernel_is_compiled_again_only_if_it_or_anything_in_it_has_changed(call):
    assert call() == (50, True)
    assert call() == (50, False)
    assert call(caller=CALLER.replace("SCALE *", "SCALE +")) == (15, True)
    assert call(callee=CALLEE.replace("x + ", "x - ")) == (10, True)
    assert call(callee=CALLEE.replace("2.0", "4.0")) == (70, True)
    assert call(callee=CALLEE.replace("10", "20")) == (100, True)
    assert call(callee=CALLEE.replace("kernel()", "kernel(fastmath=True)")) == (50, True)
    assert call(dtype=np.float32) == (50, True)
    assert call() == (50, False)


def test_each_kind_of_processor_has_its_own_code(call, monkeypatch):
    assert call() == (50, True)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr("llvmlite.binding.get_host_cpu_name", lambda: "generic")
        assert call() == (50, True)
    assert call() == (50, False)


def test_no_folder_holds_two_signatures_that_ranks_could_mix_up(call, tmp_path):
    call(), call(dtype=np.float32)
    assert [len(list(folder.rglob("*.nbc"))) for folder in (tmp_path / "cache").iterdir()] == [1, 1]
    assert not list(tmp_path.glob("__pycache__/*"))


@pytest.mark.parametrize(("ending", "length"), [("nbi", 0), ("nbc", 500)])
def test_a_file_that_is_cut_short_is_replaced(call, tmp_path, ending, length):
    call()
    (file,) = tmp_path.rglob(f"*.{ending}")
    os.truncate(file, length)
    assert [call() for _ in range(3)] == [(50, True), (50, True), (50, False)]


def test_a_full_disk_is_no_error(call, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(os, "replace", refuse)
    assert call() == (50, True)


def test_without_a_home_the_temporary_folder_serves_if_it_is_private(call, tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # permissions would not stop root
    monkeypatch.setenv("HYBRID_MPI_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert [call(), call()] == [(50, True), (50, False)]
    (tmp_path / f"hybrid_mpi-{os.getuid()}").chmod(0o777)
    assert call() == (50, True)


@pytest.mark.slow
def test_the_methods_give_the_same_bits_from_kept_code(tmp_path):
    def run():
        helpers = Path(__file__).parents[1] / "helpers"
        code = f"import sys; sys.path.append({str(helpers)!r})\n{METHODS}"
        process = finish(start_python("-c", code, env={"HYBRID_MPI_CACHE": str(tmp_path)}))
        assert process.returncode == 0, process.stderr
        return json.loads(process.stdout)

    (cold, compiled), (warm, compiled_again) = run(), run()
    families = {name.split(".")[2] for name in compiled if name.startswith("hybrid_mpi.methods.")}
    assert families == {"paper", "flexible"}
    assert compiled_again == []
    assert cold == warm
