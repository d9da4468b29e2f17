"""`clean` that is stopped or killed, under real MPI."""

import signal
import time

import pytest

from hybrid_mpi.files.folder import DRAFT
from tools.support.commands import finish, hybrid_mpi, ranks_of, start
from tools.support.undrawn import drawing
from tools.trials.clean_rounds import CleanRounds, differing_products
from tools.trials.killer import Killer

pytestmark = pytest.mark.slow
MOCKS = 80


@pytest.fixture(scope="module")
def rounds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    with drawing():  # the reports are compared with those of MPI jobs
        yield CleanRounds(folder, Killer(folder / "log", seed=5), MOCKS)


def stopped(command, cue, number, env):
    """What the job says after the signal."""
    job = start(*command, "-v", ranks=3, env=env)
    assert any(line.startswith(cue) for line in job.stderr)
    # Open MPI's mpirun answers Ctrl-C by killing the ranks, where MPICH's passes it on.
    ranks = list(ranks_of(job).values())
    for target in ranks if "OMPI_COMM_WORLD_RANK" in ranks[0].environ() else [job]:
        target.send_signal(number)
    lines = [line for line in job.stderr if not line.startswith("written:") and "tasks/s" not in line]
    assert finish(job).returncode == 75
    return lines


def test_a_stop_is_one_line_and_the_same_command_resumes(rounds, tmp_path):
    command = (*rounds.command, tmp_path)
    assert stopped(command, "Calibrating", signal.SIGINT, {"PUPPET_CALIBRATES_FOR": "600"}) == [
        "Stopped early by SIGINT. The same command resumes.\n"
    ]
    assert stopped(command, "written:", signal.SIGUSR1, {"PUPPET_SECONDS": "0.2"}) == [
        "Stopped early by SIGUSR1. The same command resumes.\n"
    ]
    log = hybrid_mpi(*command, "--time-limit", 0.01, ranks=2, expect=75).stderr
    assert log.endswith("Stopped early by the time limit. The same command resumes.\n")
    assert "Calibrating" not in log
    assert f"{MOCKS} of {MOCKS}" not in log
    assert [path.name for path in tmp_path.iterdir()] == [DRAFT]
    hybrid_mpi(*command, expect=0)
    assert differing_products(tmp_path, rounds.undisturbed) == []
    assert not (tmp_path / DRAFT).exists()


def test_the_mocks_of_the_null_tests_are_kept(rounds, tmp_path):
    command = (*rounds.command, tmp_path)
    job = start(*command, "-v", ranks=2)
    assert any(line.startswith("Calibrating on 20 ") for line in job.stderr)
    while not any((tmp_path / DRAFT).rglob("calibration-*.h5")):
        assert job.poll() is None
        time.sleep(0.01)
    ranks_of(job)[0].send_signal(signal.SIGUSR1)
    assert finish(job).returncode == 75
    log = hybrid_mpi(*command, expect=0).stderr
    assert "Calibrating on 20 " not in log.partition("Leaving out")[0]
    assert differing_products(tmp_path, rounds.undisturbed) == []


def test_the_work_of_other_settings_is_not_taken_up(rounds, tmp_path):
    hybrid_mpi(*rounds.command, tmp_path, "--mocks", MOCKS + 1, "--time-limit", 0.01, expect=75)
    log = hybrid_mpi(*rounds.command, tmp_path, expect=0).stderr
    assert "had other inputs, settings or packages" in log
    assert differing_products(tmp_path, rounds.undisturbed) == []


def test_a_short_campaign_of_kills(rounds):
    rounds.round(kills_while_forecasting=1)
    assert rounds.killer.kills.total() >= 2
    assert rounds.killer.rows_checked > 0
