"""What happens to the output under a running job, under real MPI."""

import fcntl
import os
import shutil
import time

import numpy as np
import pytest

from hybrid_mpi import Results
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.tasks import Outcome, Task
from hybrid_mpi.store.backlog import read_status
from hybrid_mpi.store.writing import FileGuard
from tools.support.commands import finish, hybrid_mpi, start, write_config
from tools.support.small_runs import differing, small_config

pytestmark = pytest.mark.slow

TASKS = 4000  # many minutes of work


def replace_by_a_copy(path):
    shutil.copy(path, path.with_name("copy"))
    path.with_name("copy").rename(path)


def overwrite_with_an_earlier_copy(path):
    earlier = path.read_bytes()
    before = read_status(path).done
    while read_status(path).done < before + 30:
        time.sleep(0.1)
    with path.open("r+b") as file:
        file.write(earlier)


@pytest.mark.parametrize(
    ("mishap", "told", "ranks", "flags"),
    [
        (os.remove, "was deleted", 2, []),
        (lambda path: shutil.rmtree(path.parent), "was deleted", None, []),
        (lambda path: path.rename(path.with_name("moved.h5")), "moved.h5 during the run", 2, []),
        (lambda path: os.truncate(path, 0), "was truncated", 2, []),
        (lambda path: os.truncate(path, path.stat().st_size // 2), "was truncated", 2, ["--single-writer"]),
        (replace_by_a_copy, "was replaced by another file", None, []),
        (overwrite_with_an_earlier_copy, "overwritten", 3, []),
    ],
)
def test_a_lost_output_ends_the_job_with_what_happened(tmp_path, mishap, told, ranks, flags):
    config = write_config(tmp_path / "run.toml", small_config(mocks=TASKS // 2))
    (output := tmp_path / "results" / "out.h5").parent.mkdir()
    job = start("run", config, "-o", output, "-v", *flags, ranks=ranks, env={"PUPPET_SECONDS": "0.1"})
    assert any(line.startswith("written:") for line in job.stderr)
    mishap(output)
    result = finish(job, 60)
    assert result.returncode == 1
    (error,) = [line for line in result.stderr.splitlines() if line.startswith("error:")]
    assert told in error
    assert "tasks done" not in result.stderr
    assert "Traceback" not in result.stderr
    if "moved" in told:
        assert read_status(output.with_name("moved.h5")).done > 0


def test_no_row_of_ours_passes_as_sound_in_a_file_that_was_copied_over_the_output(
    run_small, tmp_path, output
):
    run_small(changes={"mocks": 200, "seed": 4}, output="other.h5")
    config = write_config(tmp_path / "run.toml", small_config(mocks=200))
    job = start("run", config, "-o", output, "-v", ranks=3, env={"PUPPET_SECONDS": "0.05"})
    assert any(line.startswith("written:") for line in job.stderr)
    while read_status(output).done < 60:
        time.sleep(0.1)
    with output.open("r+b") as file:
        file.write((tmp_path / "other.h5").read_bytes())
    assert finish(job, 60).returncode == 1
    left, other = Results(output), Results(tmp_path / "other.h5")
    assert left.counts().done > 0
    for name in left.scenarios:
        np.testing.assert_array_equal(left.read("seal", name), other.read("seal", name)[left.mocks(name)])


def test_a_reported_row_that_is_not_in_the_closed_file_is_missed(run_small, output):
    run_small("--time-limit", 0.01, expect=75)
    guard = FileGuard(output, output.stat())
    guard.stored([Outcome(Task((0, 0), "clean", 0, ()), 1, 0.1, 0.0)])
    guard.check_closed()
    guard.stored([Outcome(Task((1, 5), "both", 5, ()), 1, 0.1, 0.0)])
    with pytest.raises(RunError, match="rows are lost"):
        guard.check_closed()
    guard.close()


LOCKING = {"HDF5_USE_FILE_LOCKING": "TRUE"}


def test_forced_hdf5_locks_keep_no_reader_from_a_live_file(tmp_path, output, undisturbed):
    (slow := tmp_path / "slow").touch()
    config = write_config(tmp_path / "run.toml", small_config())
    env = LOCKING | {"PUPPET_SECONDS": "2", "PUPPET_SLOW_WHILE": str(slow)}
    job = start("run", config, "-o", output, "-v", "--single-writer", ranks=2, env=env)
    assert any(line.startswith("written:") for line in job.stderr)
    assert "running" in hybrid_mpi("status", output, env=LOCKING, expect=0).stdout
    slow.unlink()
    assert finish(job).returncode == 0
    assert differing(output, undisturbed) == []


def test_nor_does_another_program_s_lock_keep_out_a_reader_or_the_writer(run_small, output, undisturbed):
    run_small("--time-limit", 0.01, expect=75)
    with output.open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        assert "done       1 of 12" in hybrid_mpi("status", output, env=LOCKING, expect=0).stdout
        run_small(env=LOCKING)
    assert differing(output, undisturbed) == []
