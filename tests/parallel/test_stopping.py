import json
import os
import resource
import signal

import pytest

from hybrid_mpi.store.backlog import read_status
from tools.support.commands import finish, hybrid_mpi, ranks_of, start, write_config
from tools.support.small_runs import differing, small_config
from tools.trials.killer import Killer
from tools.trials.run_rounds import RunRounds

pytestmark = pytest.mark.slow


@pytest.fixture
def busy_job(tmp_path, output):
    """Starts a job that is slow while the file "slow" exists, and returns once it has written a row."""
    jobs = []

    def launch(ranks, seconds=1):
        (tmp_path / "slow").touch()
        config = write_config(tmp_path / "run.toml", small_config())
        pace = {"PUPPET_SECONDS": str(seconds), "PUPPET_SLOW_WHILE": str(tmp_path / "slow")}
        jobs.append(start("run", config, "-o", output, "-v", ranks=ranks, env=pace))
        assert any(line.startswith("written:") for line in jobs[-1].stderr)
        return jobs[-1]

    yield launch
    (tmp_path / "slow").unlink(missing_ok=True)
    for job in jobs:
        if job.returncode is None:
            finish(job)


@pytest.mark.parametrize(
    ("ranks", "number", "target"),
    [(3, signal.SIGUSR1, "launcher"), (2, signal.SIGTERM, "worker"), (None, signal.SIGINT, "launcher")],
)
def test_a_signal_finishes_the_tasks_under_way(
    busy_job, run_small, output, undisturbed, ranks, number, target
):
    job = busy_job(ranks)
    os.kill(ranks_of(job)[1].pid if target == "worker" else job.pid, number)
    result = finish(job)
    assert result.returncode == 75
    assert f"Stopped early by {number.name}" in result.stderr
    status = read_status(output)
    assert status.done + status.pending == 12
    assert status.pending > 0
    run_small()
    assert differing(output, undisturbed) == []


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_ending_the_launcher_leaves_a_file_that_resumes(busy_job, run_small, output, undisturbed, number):
    job = busy_job(2)
    job.send_signal(number)
    assert finish(job).returncode != 0
    run_small()
    assert differing(output, undisturbed) == []


def test_a_time_limit_stops_early_yet_always_gets_something_done(run_small, output, undisturbed):
    assert "the time limit" in run_small("--time-limit", "0.01", ranks=2, expect=75).stderr
    assert 0 < read_status(output).done < 12
    run_small()
    assert differing(output, undisturbed) == []


def test_a_live_run_answers_status_and_turns_a_second_job_away(busy_job, run_small, output, undisturbed):
    job = busy_job(2, seconds=3)
    status = json.loads(hybrid_mpi("status", output, "--json", expect=0).stdout)
    assert status["running"].startswith("process ")
    assert 0 < status["done"] < 12
    assert status["seconds_left"] == pytest.approx((12 - status["done"]) / status["tasks_per_second"])
    assert "Another job" in run_small(expect=2).stderr
    (output.parent / "slow").unlink()
    assert finish(job).returncode == 0
    assert differing(output, undisturbed) == []
    assert "complete" in hybrid_mpi("status", output, expect=0).stdout


def test_running_out_of_room_is_a_clear_error_and_loses_nothing(run_small, output, undisturbed):
    def quota():
        resource.setrlimit(resource.RLIMIT_FSIZE, (64 << 20, 64 << 20))

    run_small("--mocks", 3)
    before = output.read_bytes()
    log = run_small("--mocks", 50_000, preexec_fn=quota, expect=1).stderr
    assert "check free space and quota" in log
    assert "Traceback" not in log
    assert output.read_bytes() == before
    assert sorted(path.name for path in output.parent.iterdir()) == ["out.h5", "run.toml"]
    run_small()
    assert differing(output, undisturbed) == []


def test_a_short_fault_campaign(tmp_path):
    killer = Killer(tmp_path / "log", seed=2)
    RunRounds(tmp_path, killer, mocks=160).round(kills_while_writing=1)
    assert {victim for _, victim in killer.kills} == {"launcher", "master", "worker"}
    assert killer.rows_checked > 0
