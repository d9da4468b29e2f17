"""`supervise` outside SLURM, with launchers that fail in the ways that real ones do."""

import os
import sys
from pathlib import Path

import pytest

from hybrid_mpi.common.console import Console
from hybrid_mpi.parallel import supervisor
from tools.support.commands import hybrid_mpi

BAD_RUN = ("run", "absent.toml", "--no-such-option")


def supervise(launcher, expect, **variables):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    outside = {"SLURM_JOB_ID": "", "SLURM_ARRAY_JOB_ID": ""}  # the tests may themselves be a job
    env = {"PATH": path, "HYBRID_MPI_LAUNCHER": launcher} | outside | variables
    return hybrid_mpi("supervise", *BAD_RUN, env=env, expect=expect).stderr


@pytest.mark.parametrize("death", ["kill -KILL $$", "exit 1", "exit 137"])
def test_relaunches_are_bounded(death):
    log = supervise(f"sh -c 'echo launched >&2; {death}'", 1, HYBRID_MPI_MAX_RELAUNCHES="3")
    assert log.count("launched\n") == 4
    assert "Giving up after 3 relaunches" in log


def test_the_commands_own_code_overrules_the_launchers():
    log = supervise("""sh -c '"$@"; exit 1' launcher""", 2)
    assert log.count("error: ") == 1
    assert "Launching again" not in log


def test_a_warning_that_kills_the_ranks_is_a_stop():
    assert "Launching again" not in supervise("sh -c 'kill -USR1 $PPID; exec sleep 60'", 75)


@pytest.mark.parametrize(
    ("launcher", "variables", "words"),
    [
        ("no-such-launcher", {}, "Cannot start no-such-launcher"),
        ("srun 'unclosed", {}, "HYBRID_MPI_LAUNCHER: No closing quotation"),
        ("true", {"HYBRID_MPI_MAX_REQUEUES": "many"}, "HYBRID_MPI_MAX_REQUEUES is 'many'"),
    ],
)
def test_bad_settings_are_named(launcher, variables, words):
    assert words in supervise(launcher, 2, **variables)


def test_a_launcher_that_outlives_the_command_is_killed(monkeypatch):
    monkeypatch.setattr(supervisor, "LINGERING", 0.1)
    monkeypatch.setenv("HYBRID_MPI_LAUNCHER", "sh -c 'echo 1 > $HYBRID_MPI_EXIT_CODE_FILE; exec sleep 600'")
    assert supervisor.Supervisor([], Console()).run() == 1
