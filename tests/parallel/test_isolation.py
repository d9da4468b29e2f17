"""The methods run apart from the ranks: in the set-up too, where forks are forbidden, and with pools."""

import os
import re
from functools import partial
from itertools import islice

import h5py
import psutil
import pytest
from conftest import skip_unless

from hybrid_mpi.parallel.child import network_forbids_fork
from hybrid_mpi.store.backlog import read_status
from tools.support.commands import (
    all_ended,
    family,
    finish,
    hybrid_mpi,
    start,
    start_python,
    wait_for,
    write_config,
)
from tools.support.small_runs import differing, small_config
from tools.trials.clean_rounds import observed_config


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause", "flags"),
    [("CRASHES", "crashed with SIGSEGV", []), ("HANGS", "timed out after 2 s", ["--task-timeout", 2])],
)
def test_a_fault_in_a_start_up_mock_is_named_and_the_others_are_kept(
    run_small, output, undisturbed, fault, cause, flags
):
    log = run_small(*flags, env={f"PUPPET_MEASURING_{fault}": "0.2"}, expect=1).stderr
    failed = re.findall(
        rf"failed: The calibration on start-up mock \d+, rank 0: {cause} \(in method 'puppet'\)", log
    )
    assert 0 < len(failed) < 20
    assert f"Calibrating on {len(failed)} uncontaminated" in run_small().stderr
    assert differing(output, undisturbed) == []
    assert sorted(path.name for path in output.parent.iterdir()) == ["out.h5", "run.toml"]


def test_a_crash_in_calibrate_is_named_and_costs_no_start_up_mock(run_small):
    log = run_small(env={"PUPPET_CALIBRATING_CRASHES": "1"}, expect=1).stderr
    assert "error: The calibration of puppet failed: crashed with SIGSEGV" in log
    assert "Calibrating" not in run_small().stderr


@pytest.mark.slow
def test_a_fault_in_the_fit_of_the_observed_map_is_named_or_cut_off(tmp_path):
    command = "clean", observed_config(tmp_path, 30), "-o", tmp_path / "out", "--method", "puppet"
    log = hybrid_mpi(*command, "--time-limit", 1, "--grace", 1, env={"PUPPET_HANGS": "1"}, expect=75).stderr
    assert "cut off: The fit of puppet to the observed map" in log
    log = hybrid_mpi(*command, env={"PUPPET_CRASHES": "1"}, expect=1).stderr
    assert "error: The fit of puppet to the observed map failed: crashed with SIGSEGV" in log
    assert "Calibrating" not in log


# As an RDMA network may, it keeps from forks the pages of every array that a rank has received.
WITHOUT_FORKS = """
import ctypes, mmap, sys
from hybrid_mpi.cli import main
from hybrid_mpi.parallel import mpi

def allocated(world, size, plain=mpi.World._allocated):
    memory, receivers = plain(world, size)
    if size > 10_000:
        assert ctypes.CDLL(None).madvise(ctypes.c_void_p(memory.ctypes.data), size, mmap.MADV_DONTFORK) == 0
    return memory, receivers

mpi.World._allocated, mpi.SHARED_MEMORY_FROM = allocated, 10_000
sys.exit(max(main([command, *sys.argv[1:]]) for command in ("check", "run")))
"""


@pytest.mark.slow
def test_tasks_stay_isolated_where_the_network_forbids_a_fork(run_small, tmp_path, output, undisturbed):
    config = write_config(tmp_path / "run.toml", small_config())
    job = finish(
        start_python("-c", WITHOUT_FORKS, config, "-o", output, ranks=2, env={"PUPPET_CRASHES": "0.1"})
    )
    assert "tasks will run in new processes, because the network forbids a fork" in job.stdout, job.stderr
    status = read_status(output)
    assert list(status.causes) == ["crashed with SIGSEGV (in method 'puppet')"]
    assert status.done == 12 - status.failed > 8
    run_small()
    assert differing(output, undisturbed) == []


IN_A_NOTEBOOK = """
import mmap, sys, numpy as np, hybrid_mpi
class Mine(hybrid_mpi.Method):
    def clean(self, observation, rng):
        return hybrid_mpi.Correction(1 + 0 * observation.density, 0 * observation.density)
(kept := mmap.mmap(-1, 4096)).madvise(mmap.MADV_DONTFORK)
config = dict(methods=["mine"], plugins=dict(mine="__main__:Mine"), sky=dict(nside=16), scenarios=dict(s={}))
hybrid_mpi.run(config | dict(hybrid=dict(null_mocks=20)), sys.argv[1], mocks=2)
"""


@pytest.mark.slow
def test_a_plug_in_that_a_new_process_cannot_load_runs_in_its_rank(output):
    job = finish(start_python("-c", IN_A_NOTEBOOK, output))
    assert job.stderr.count("as with --in-process, because the network forbids a fork") == 1, job.stderr
    assert read_status(output).done == 2


@pytest.mark.parametrize(
    ("name", "flags", "release", "forbidden"),
    [
        ("[heap]", "rd wr mr mw me ac", "4.18.0-553.el8", False),
        ("[heap]", "rd wr mr mw me dc ac", "6.1.0", True),
        ("/dev/infiniband/uverbs0", "wr sh mw pf io dc de dd", "5.14.0-427.el9", False),
        ("/dev/infiniband/uverbs0", "wr sh mw pf io dc de dd", "5.10.0", True),
    ],
)
def test_what_forbids_a_fork(tmp_path, name, flags, release, forbidden):
    (smaps := tmp_path / "smaps").write_text(
        f"1000-2000 rw-p 0 00:00 0   {name}\nSize: 4 kB\nVmFlags: {flags} \n"
    )
    assert network_forbids_fork(smaps, release) == forbidden


POOLED = """
import multiprocessing, os, time, numpy as np, hybrid_mpi
class Pooled(hybrid_mpi.Method):
    def clean(self, observation, rng):
        with multiprocessing.get_context("fork").Pool(2) as pool:
            pool.map(time.sleep, [float(os.environ.get("PUPPET_SECONDS", 0))])
        return hybrid_mpi.Correction(1 + 0 * observation.density, 0 * observation.density)
"""


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--in-process"]])
def test_a_plug_in_s_pool_ends_and_does_not_outlive_its_rank(tmp_path, output, flags):
    (tmp_path / "pooled.py").write_text(POOLED)
    config = write_config(tmp_path / "run.toml", small_config(plugins={"puppet": "pooled.py:Pooled"}))
    hybrid_mpi("run", config, "-o", output, "--mocks", 20, *flags, expect=0, timeout=90)
    job = start("run", config, "-o", tmp_path / "killed.h5", *flags, env={"PUPPET_SECONDS": "100"})
    wait_for(lambda: len(family(job)) == 4 - len(flags))
    members = family(job)
    psutil.Process(job.pid).kill()
    finish(job, 30)
    wait_for(partial(all_ended, members))


ARGUMENTS = """
import json, sys, hybrid_mpi
from mpi4py import MPI
from tools.support.small_runs import small_config

first = MPI.COMM_WORLD.rank == 0
arguments = (small_config(), sys.argv[1]) if first else (None, None)
assert hybrid_mpi.run(*arguments, **{} if first else {"shard": 3, "threads": 0}).counts().done == 12
for function, name, value in [
    *((hybrid_mpi.run, "shard", x) for x in (3, (0.5, 2), "0/2")),
    *((hybrid_mpi.run, name, 1.5) for name in ("output", "config", "mocks", "redo", "threads")),
    *((hybrid_mpi.run, name, "soon") for name in ("time_limit", "grace", "task_timeout")),
    *((hybrid_mpi.clean, name, 1.5) for name in ("output", "compare", "method")),
]:
    try:
        function(**dict(zip(("config", "output"), arguments)) | ({name: value} if first else {}))
    except hybrid_mpi.InputError as error:
        assert name in str(error), error
    else:
        raise AssertionError(name)
"""


@pytest.mark.slow
def test_only_the_arguments_of_rank_0_count_and_a_bad_one_is_refused_on_every_rank(output):
    job = finish(start_python("-m", "mpi4py", "-c", ARGUMENTS, output, ranks=2))
    assert job.returncode == 0, job.stderr


@pytest.mark.slow
def test_a_lone_process_uses_its_cores_and_gives_the_same(tmp_path, output, undisturbed, monkeypatch):
    skip_unless(len(os.sched_getaffinity(0)) > 1, "this process has one core")
    monkeypatch.delenv("OMP_NUM_THREADS")
    config = write_config(tmp_path / "run.toml", small_config())
    job = start("run", config, "-o", output, "-v", env={"PUPPET_SECONDS": "0.3", "HYBRID_MPI_SILENCE": "2"})
    assert len([*islice((line for line in job.stderr if line.startswith("written:")), 6)]) == 6
    members = family(job)
    psutil.Process(job.pid).children()[0].kill()
    assert finish(job).returncode == 0
    wait_for(partial(all_ended, members))
    assert differing(output, undisturbed) == []
    with h5py.File(output) as file:
        ended, seconds = file["finished"][:].ravel(), file["seconds"][:].ravel()
    order = ended.argsort()
    assert ((ended - seconds)[order][1:] < ended[order][:-1] - 0.1).any()  # some tasks ran at once
