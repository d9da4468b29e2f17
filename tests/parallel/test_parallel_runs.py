"""Real launches under mpiexec."""

import os
import pty
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from conftest import skip_unless

import hybrid_mpi as package
from hybrid_mpi.store.backlog import read_status
from tools.support.commands import finish, hybrid_mpi, start, start_python, write_config
from tools.support.small_runs import differing, small_config

pytestmark = pytest.mark.slow

EVERYTHING = {
    "methods": ["none", "additive", "multiplicative", "hybrid"],
    "sky": {"nside": 32, "mean_count": 200},
    "redshift": {},
    "mocks": 4,
}


def needs_mpio():
    skip_unless(h5py.get_config().mpi, "h5py is built without MPI; tools/env gets one from conda-forge")


@pytest.fixture(scope="module")
def one_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    config = write_config(folder / "run.toml", small_config(**EVERYTHING))
    hybrid_mpi("run", config, "-o", folder / "out.h5", ranks=1, expect=0)
    return folder / "out.h5"


@pytest.mark.parametrize("ranks", [2, 4])
def test_workers_writing_through_mpio_give_what_one_rank_gives(run_small, output, one_rank, ranks):
    needs_mpio()
    assert "write their own rows through mpio" in run_small(changes=EVERYTHING, ranks=ranks).stderr
    assert differing(output, one_rank) == []
    with h5py.File(output) as file:
        assert set(file["rank"][:].ravel()) == set(range(1, ranks))
        assert np.isfinite(file["xi2"][1]).any()
        assert np.isfinite(file["redshift/rel_error"][:]).all()


def test_a_single_writer_gives_the_same(run_small, output, one_rank):
    assert "rank 0 writes every row" in run_small("--single-writer", changes=EVERYTHING, ranks=3).stderr
    assert differing(output, one_rank) == []


def test_the_comparison_can_fail(run_small, output, undisturbed):
    run_small(changes={"seed": 4})
    assert "rel_error" in differing(output, undisturbed)


def test_xarray_opens_the_file_with_its_labels(one_rank):
    with xarray.open_dataset(one_rank, engine="h5netcdf") as data:
        assert data.rel_error.dims == ("scenario", "mock", "method", "ell")
        assert data.rel_error.dtype == np.float32
        assert (data.true_beta.sel(scenario="both", template="fwhmg") == 0.2).all()
        assert data.beta.sel({"method": "none"}).isnull().all()
        assert (data.seal != 0).all()
    with xarray.open_dataset(one_rank, engine="h5netcdf", group="redshift") as data:
        assert data.rel_error.dims == ("scenario", "mock", "method", "estimator", "ell")


def test_fewer_tasks_than_workers_finishes(run_small, output):
    run_small(changes={"mocks": 1}, ranks=4)
    assert read_status(output).done == 2


def test_a_file_system_that_refuses_parallel_writes_gets_one_writer(run_small, output, undisturbed):
    needs_mpio()
    refusing = {"ROMIO_FSTYPE_FORCE": "nfs:", "OMPI_MCA_io": "^ompio,romio321,romio341"}
    assert "rank 0 writes every row, because this file system" in run_small(ranks=2, env=refusing).stderr
    assert differing(output, undisturbed) == []
    assert sorted(path.name for path in output.parent.iterdir()) == ["out.h5", "run.toml"]


def test_separate_rank_zeros_are_caught_before_anything_is_written(run_small, output):
    result = run_small(env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}, expect=2)
    assert "each is a rank 0 of its own" in result.stderr
    assert not list(output.parent.glob("out*"))


@pytest.mark.parametrize(("args", "changes"), [([], {"mocks": 0}), (["--mocks", "many"], {})])
def test_bad_input_prints_one_message(run_small, output, args, changes):
    assert run_small(*args, changes=changes, ranks=2, expect=2).stderr.count("error: ") == 1
    assert not list(output.parent.glob("out*"))


def test_failed_tasks_are_recorded_and_retried_while_the_rest_go_on(run_small, output, undisturbed):
    log = run_small(ranks=3, env={"PUPPET_RAISES": "0.3"}, expect=1).stderr
    assert re.search(r"failed: scenario '\w+', mock \d, rank [12]: ArithmeticError: the puppet", log)
    status = read_status(output)
    assert 0 < status.failed < status.done == 12 - status.failed
    assert list(status.causes) == ["ArithmeticError: the puppet was told to fail (in method 'puppet')"]
    assert f"{status.failed} × ArithmeticError" in hybrid_mpi("status", output, expect=0).stdout
    assert f"{status.failed} of 12 tasks to do" in run_small().stderr
    assert differing(output, undisturbed) == []


def test_a_run_in_which_everything_fails_stops_early(run_small, output):
    log = run_small("--mocks", 500, ranks=2, env={"PUPPET_RAISES": "1"}, expect=1).stderr
    assert "every task so far has failed" in log
    assert read_status(output).failed < 20


def test_a_crashing_worker_ends_the_job_and_the_file_resumes(run_small, output, undisturbed):
    crashed = run_small("--in-process", ranks=2, env={"PUPPET_CRASHES": "0.3"}, expect=None)
    assert crashed.returncode not in (0, 75)
    run_small()
    assert differing(output, undisturbed) == []


def test_an_error_outside_a_task_aborts_every_rank(run_small, tmp_path):
    (tmp_path / "fussy.py").write_text(
        "from mpi4py import MPI\nimport hybrid_mpi\n"
        "class Fussy(hybrid_mpi.Method):\n"
        "    def calibrate(self, statistics): assert MPI.COMM_WORLD.rank != 2, 'not on this rank'\n"
        "    def clean(self, observation, rng): pass\n"
    )
    result = run_small(changes={"plugins": {"puppet": "fussy.py:Fussy"}}, ranks=3, expect=None)
    assert result.returncode not in (0, 75)
    assert re.search(r"error: on rank 2 .*not on this rank", result.stderr, re.DOTALL)


def test_progress_is_lines_in_a_log_and_a_bar_on_a_terminal(run_small, tmp_path):
    log = run_small(ranks=2, env={"PUPPET_SECONDS": "0.25"}).stderr
    assert re.search(r"^\d+/12 done, 0 failed, [\d.]+ tasks/s, \d+ s left$", log, re.MULTILINE)
    assert "%|" not in log

    screen, terminal = pty.openpty()
    job = start("run", tmp_path / "run.toml", "-o", tmp_path / "again.h5", ranks=2, stderr=terminal)
    assert finish(job).returncode == 0
    assert "100%|" in os.read(screen, 1 << 16).decode()
    os.close(screen), os.close(terminal)


SHARE = """
import numpy as np, psutil
from hybrid_mpi.parallel.mpi import World

def mapped():
    return sum(x.size for x in psutil.Process().memory_maps() if "shm" in x.path or "SYSV" in x.path)

with World.joined() as world:
    before, mapped_before = psutil.Process().memory_full_info().uss, mapped()
    with world.sharing(np.arange(6e6) if world.rank == 0 else None) as shared:
        assert shared.sum() == 6e6 * (6e6 - 1) / 2 and not shared.flags.writeable
        world.barrier()
        assert world.rank == 0 or psutil.Process().memory_full_info().uss - before < shared.nbytes / 4
        assert mapped() - mapped_before >= shared.nbytes
        world.barrier()
    del shared
    assert mapped() - mapped_before < 6e6 * 8 / 4
"""


def test_large_arrays_are_one_copy_a_node_and_are_given_back(tmp_path):
    (tmp_path / "share.py").write_text(SHARE)
    skip_unless(
        Path("/dev/shm").is_dir() and shutil.disk_usage("/dev/shm").free > 6e7, "/dev/shm is too small"
    )
    result = finish(start_python("-m", "mpi4py", tmp_path / "share.py", ranks=3))
    assert result.returncode == 0, result.stderr


ALONE = """
import numpy as np
from hybrid_mpi.parallel.mpi import World

own = np.arange(100.0)
with World.joined() as world, world.sharing(own) as shared:
    assert np.shares_memory(shared, own) and own.flags.writeable and not shared.flags.writeable
"""


def test_a_lone_rank_keeps_no_second_copy():
    result = finish(start_python("-c", ALONE))
    assert result.returncode == 0, result.stderr


def test_ranks_write_no_kernel_cache(one_rank):
    """So a cold start on a shared or read-only disk has nothing to corrupt."""
    assert not list(Path(package.__file__).parent.rglob("*.nb[ic]"))
