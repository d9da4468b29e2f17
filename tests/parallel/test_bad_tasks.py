"""A method that hangs, crashes or raises in a few mocks, under real MPI."""

import json
import re
import signal
import time
from contextlib import closing
from functools import partial

import h5py
import numpy as np
import pytest

from hybrid_mpi import Results
from hybrid_mpi.common import kernels
from hybrid_mpi.common.tasks import Record, Suspect, Task, UnderWay
from hybrid_mpi.parallel.runner import Runner
from hybrid_mpi.parallel.schedule import Watch
from hybrid_mpi.store.backlog import Backlog, after_their_job, read_status, read_suspects, save_suspects
from tools.support.commands import (
    all_ended,
    family,
    finish,
    hybrid_mpi,
    kill,
    ranks_of,
    start,
    wait_for,
    write_config,
)
from tools.support.small_runs import differing, small_config

pytestmark = pytest.mark.slow

TASKS = 40
THREE = {"mocks": TASKS // 2, "methods": ["additive", "puppet", "multiplicative"]}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return write_config(tmp_path_factory.mktemp("bad") / "run.toml", small_config(**THREE))


@pytest.fixture(scope="module")
def sound(config):
    hybrid_mpi("run", config, "-o", config.with_name("sound.h5"), expect=0)
    return config.with_name("sound.h5")


@pytest.fixture(scope="module")
def luck(sound):
    """(scenario, mock): the puppet misbehaves where this is below the share that it is given."""
    with h5py.File(sound) as file:
        return file["zeta"][:, :, 1, 0]


def unlucky(luck, count):
    """The share that picks so many tasks, and those tasks."""
    share = np.sort(luck.ravel())[count - 1 : count + 1].mean()
    return str(share), {(("clean", "both")[row], int(mock)) for row, mock in np.argwhere(luck < share)}


def failures(path):
    return {(each["scenario"], each["mock"]): each["cause"] for each in read_status(path).failures}


@pytest.mark.parametrize(
    ("fault", "cause", "ranks", "flags"),
    [
        ("RAISES", "ArithmeticError: the puppet was told to fail", 3, []),
        ("RAISES", "ArithmeticError: the puppet was told to fail", 2, ["--in-process", "--single-writer"]),
        ("CRASHES", "crashed with SIGSEGV", 2, []),
        ("EXITS", "crashed: its process exited with code 3", None, []),
        ("IS_KILLED", "killed twice by SIGKILL, probably for lack of memory", None, []),
        ("HANGS", "timed out after 2 s", 2, ["--task-timeout", 2]),
    ],
)
def test_a_fault_costs_only_its_method_in_its_mock(config, sound, luck, output, fault, cause, ranks, flags):
    share, tasks = unlucky(luck, 2 if fault == "HANGS" else 4)
    env = {f"PUPPET_{fault}": share}
    log = hybrid_mpi("run", config, "-o", output, *flags, ranks=ranks, env=env, expect=1).stderr
    assert failures(output) == dict.fromkeys(tasks, f"{cause} (in method 'puppet')")
    assert read_status(output).done == TASKS - len(tasks)
    for scenario, mock in tasks:
        assert re.search(rf"failed: scenario '{scenario}', mock {mock}, rank \d: {cause}", log)
    with h5py.File(output) as ours, h5py.File(sound) as theirs:
        for name in ("rel_error", "method_seal"):
            np.testing.assert_array_equal(ours[name][:, :, ::2], theirs[name][:, :, ::2])
        assert np.isnan(ours["rel_error"][:, :, 1][luck < float(share)]).all()


def test_the_kept_methods_are_analysed_on_request_and_not_computed_again(config, sound, luck, output):
    share, tasks = unlucky(luck, 4)
    hybrid_mpi("run", config, "-o", output, env={"PUPPET_RAISES": share}, expect=1)
    assert Results(output).counts().failed == Results(output, ["puppet", "additive"]).counts().failed == 4
    others = Results(output, ["multiplicative", "additive"])
    assert others.counts().done == TASKS
    for scenario in others.scenarios:
        whole = Results(sound).read("rel_error", scenario)
        np.testing.assert_array_equal(others.read("rel_error", scenario), whole[:, ::2])
        np.testing.assert_array_equal(others.read("rel_error", scenario, "multiplicative"), whole[:, 2])
    ours, theirs = (
        hybrid_mpi("summary", path, "--method", "multiplicative", "--format", "csv", expect=0).stdout
        for path in (output, sound)
    )
    assert ours == theirs
    scenario, mock = min(tasks)
    assert f"scenario '{scenario}', mock {mock}" in hybrid_mpi("status", output, expect=0).stdout

    row = others.scenarios.index(scenario), mock
    with h5py.File(output, "r+") as file:
        file["reference_spectrum"][(*row, 0)] += 1
    assert Results(output, ["additive"]).counts().failed == 1

    assert {task.methods for task in Backlog(output, np.arange(TASKS // 2))} == {("puppet",)}
    hybrid_mpi("run", config, "-o", output, ranks=2, expect=0)
    assert differing(output, sound) == []


def test_a_hang_is_named_cut_off_and_in_the_end_recorded(config, sound, luck, output, tmp_path):
    share, ((scenario, mock),) = unlucky(luck, 1)
    env, name = {"PUPPET_HANGS": share}, f"scenario '{scenario}', mock {mock}, method 'puppet'"
    command = ("run", config, "-o", output, "--grace", 1)
    job = start(*command, ranks=3, env=env)
    try:
        assert next(line for line in job.stderr if line.startswith("slow:")).startswith(f"slow: {name}")
        wait_for(lambda: read_status(output).suspects)
        assert re.search(rf"slow +{name}, rank \d: running for 1\d s", hybrid_mpi("status", output).stdout)
        assert read_status(output).done == TASKS - 1
        members = family(job)
        job.send_signal(signal.SIGUSR1)
        result = finish(job, 60)
    finally:
        kill(family(job))
    assert result.returncode == 75
    assert f"cut off: {name}" in result.stderr
    wait_for(partial(all_ended, members))
    status = json.loads(hybrid_mpi("status", output, "--json", expect=0).stdout)
    assert (status["pending"], status["failed"], status["suspects"][0]["mock"]) == (1, 0, mock)

    log = hybrid_mpi(*command, "--time-limit", 0.1, "--grace", 11, env=env, expect=75, timeout=90).stderr
    assert "a grace of 11 s" in log
    assert "Stopped early by the time limit" in log
    hybrid_mpi(*command, env=env, expect=1, timeout=60)
    assert re.match(r"hung: 2 jobs had to cut it off.*'puppet'", failures(output)[scenario, mock])
    hybrid_mpi(*command, expect=0)
    assert differing(output, sound) == []
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def test_tasks_that_hang_every_worker_go_last_in_the_next_job(config, output):

    command = ("run", config, "-o", output, "--time-limit", 0.1, "--grace", 0.5)
    hybrid_mpi(*command, ranks=3, env={"PUPPET_HANGS": "1"}, expect=75, timeout=60)
    status = read_status(output)
    assert (status.pending, len(status.suspects)) == (TASKS, 2)
    hybrid_mpi(*command, ranks=3, expect=75)
    with h5py.File(output) as file:
        assert file["status"][:].any()
        assert not file["status"][:, 0].any()


def test_a_job_with_only_failures_left_does_not_ask_to_be_requeued(run_small, output):
    faulty = {"PUPPET_RAISES": "0.5"}
    run_small(env=faulty, expect=1)
    failed = read_status(output).failed
    assert f"{failed} failed, 0 left" in run_small("--time-limit", 0.01, env=faulty, expect=1).stderr
    run_small("--time-limit", 0.01, expect=75)  # but one that mends them does
    assert read_status(output).failed == failed - 1


@pytest.mark.parametrize("damage", [('"mock": 3', '"mock": "3"'), ("12.5", "NaN"), ("}]", "")])
def test_damaged_notes_are_forgotten(output, damage):
    save_suspects(output, notes := [Suspect("é", 3, None, 1, 1e9, 12.5, True, 0, 0)])
    assert read_suspects(output) == notes
    sidecar = output.with_name("out.h5.watch")
    sidecar.write_text(sidecar.read_text().replace(*damage))
    assert read_suspects(output) == []


def test_long_tasks_are_not_blamed_while_none_has_finished():
    notes, task = [], Task((0, 0), "s", 0, ("m",))
    for job in range(2):
        watch = Watch(
            after_their_job(notes), None, lambda found: notes.__setitem__(slice(None), found), print
        )
        assert watch.longest == 100 * job  # from which the default grace follows
        watch.cut_off(UnderWay(task, "m", 1, 100, 0))
        watch.flush()
        assert (notes[0].strikes, watch.stalled) == (0, job == 1)


def test_a_task_that_is_under_way_in_kills_is_not_blamed(config, sound, output, tmp_path):
    (slow := tmp_path / "slow").touch()
    env = {"PUPPET_SECONDS": "60", "PUPPET_SLOW_WHILE": str(slow), "PUPPET_LOG": str(tmp_path / "log")}
    for attempt in range(3):
        (tmp_path / "log").write_text("")
        job = start("run", config, "-o", output, ranks=3, env=env)
        wait_for(lambda: (tmp_path / "log").read_text().count("cleaned") == 2)
        members = family(job)
        if attempt < 2:
            ranks_of(job)[attempt].kill()
            assert finish(job).returncode != 0
            wait_for(partial(all_ended, members))
    slow.unlink()
    kill([ranks_of(job)[rank].children()[0] for rank in (1, 2)])  # the tasks' own processes, once
    assert finish(job).returncode == 0
    assert differing(output, sound) == []


def test_a_job_that_is_twice_killed_for_one_task_s_memory_goes_on_without_it(config, sound, luck, output):
    share, ((scenario, mock),) = unlucky(luck, 1)
    env = {"PUPPET_HOGS": share}
    for strikes in range(2):
        job = start("run", config, "-o", output, ranks=3, env=env)
        try:
            assert any(line.startswith(f"large: scenario '{scenario}', mock {mock}") for line in job.stderr)
            wait_for(lambda: [each.under_way for each in read_status(output).suspects] == [True])
        finally:
            kill(family(job))  # as SLURM does to a step that exceeds its memory
        finish(job)
        assert (read_status(output).failed, read_status(output).suspects[0].strikes) == (0, strikes)
    hybrid_mpi("run", config, "-o", output, env=env, expect=1, timeout=60)
    ((task, cause),) = failures(output).items()
    assert task == (scenario, mock)
    assert re.fullmatch(r"crashed: 2 jobs were killed, .* memory, .* MB \(in method 'puppet'\)", cause)
    assert Results(output, ["additive", "multiplicative"]).counts().done == TASKS


THREADED = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, hybrid_mpi
class Threaded(hybrid_mpi.Method):
    def calibrate(self, statistics):
        self.pool = ThreadPoolExecutor(1)
        self.pool.submit(int).result()
    def clean(self, observation, rng):
        ones = self.pool.submit(np.ones_like, observation.density).result()
        return hybrid_mpi.Correction(ones, 0 * ones)
"""


def test_a_plug_in_whose_threads_a_fork_would_lose_runs_in_its_rank(run_small, tmp_path):
    (tmp_path / "threaded.py").write_text(THREADED)
    log = run_small(changes={"plugins": {"puppet": "threaded.py:Threaded"}}, ranks=2, timeout=60).stderr
    assert "as with --in-process, because a method has started the thread" in log


def test_several_threads_survive_the_fork(run_small, output):
    changes = {"methods": ["hybrid", "forest"], "plugins": {}, "mocks": 1, "sky": {"nside": 32}}
    run_small("--threads", 2, changes=changes, timeout=120)
    assert read_status(output).done == 2


def test_a_timeout_needs_a_process_of_its_own(run_small, output):
    assert "Leave out --in-process" in run_small("--in-process", "--task-timeout", 5, expect=2).stderr
    assert not output.exists()


def test_compiling_does_not_count_towards_the_timeout(monkeypatch):
    monkeypatch.setattr(kernels, "_cache_folders", lambda _: time.sleep(1) or ())

    @kernels.kernel()
    def double(value):
        return 2 * value

    def steps(scenario, mock, methods):
        yield Record({"twice": double(mock)})

    with closing(Runner(steps, 0, isolated=True, timeout=0.8)) as runner:
        outcome = runner.run(Task((0, 0), "s", 21, ()), lambda _: True)
    assert (outcome.cause, outcome.record.row) == (None, {"twice": 42})
