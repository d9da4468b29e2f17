"""Real jobs on several hosts, which are namespaces of this machine, and the loss of one."""

import json
import signal
import subprocess
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from conftest import skip_unless

from hybrid_mpi.store.backlog import read_status
from tools.support.commands import (
    family,
    finish,
    hybrid_mpi,
    kill,
    ranks_of,
    start,
    start_python,
    wait_for,
    write_config,
)
from tools.support.small_runs import differing, own_survey, small_config
from tools.trials.clean_rounds import differing_products, observed_config
from tools.trials.hosts import obstacle, running_hosts

pytestmark = pytest.mark.slow
QUICK_TO_DOUBT = {"HYBRID_MPI_SILENCE": "3"}


@pytest.fixture
def hosts(request):
    skip_unless(obstacle() is None, obstacle())
    with running_hosts(getattr(request, "param", 2)) as made:
        yield made


@pytest.fixture
def busy_job(hosts, tmp_path):
    """Starts a command with one rank a host, whose tasks are slow while the file "slow" exists."""
    jobs, log = [], tmp_path / "log"

    def launch(*command, until, **variables):
        (tmp_path / "slow").touch()
        env = (
            QUICK_TO_DOUBT | {"PUPPET_SECONDS": "1", "PUPPET_SLOW_WHILE": str(tmp_path / "slow")} | variables
        )
        with log.open("w") as stream:
            jobs.append(start(*command, "-v", on=hosts.launcher(1), stderr=stream, env=env))
        wait_for(lambda: until in log.read_text(), context=log.read_text)
        return jobs[-1], log.read_text

    yield launch
    for job in jobs:
        kill(family(job))


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path / "run.toml", small_config())


@pytest.mark.parametrize("hosts", [3], indirect=True)
def test_the_others_finish_the_tasks_of_a_host_that_is_cut_off(hosts, busy_job, config, output, undisturbed):
    job, log = busy_job("run", config, "-o", output, until="written:")
    hosts.link(3, up=False)
    config.with_name("slow").unlink()
    assert finish(job, 60).returncode == 0, log()
    assert "own rows through mpio" in log()
    assert "silent: host host3 (rank 2): no word for" in log()
    assert differing(output, undisturbed) == []


@pytest.mark.parametrize("hosts", [3], indirect=True)
def test_a_host_that_comes_back_spoils_no_row_and_gets_new_tasks(hosts, busy_job, tmp_path, output):
    """It was frozen for longer than the timeout, in a task that another rank has finished since."""
    config = write_config(tmp_path / "run.toml", small_config(mocks=50))
    job, log = busy_job("run", config, "-o", output, "--task-timeout", 2.5, until="written:")
    hosts.signal(3, signal.SIGSTOP)
    wait_for(lambda: "written:" in log().partition("silent: ")[2].partition("written:")[2], context=log)
    hosts.signal(3, signal.SIGCONT)
    wait_for(lambda: "rank 2" in log().partition("back: host host3")[2], context=log)
    config.with_name("slow").unlink()
    assert finish(job, 60).returncode == 0, log()
    assert "MPI_Abort" not in log()
    hybrid_mpi("run", config, "-o", tmp_path / "alone.h5", expect=0)
    assert differing(output, tmp_path / "alone.h5") == []


def test_a_job_ends_after_its_grace_although_a_host_is_frozen(hosts, busy_job, config, output, undisturbed):
    """With --in-process no worker can report during a task, so the grace is all that ends the wait."""
    flags = "--single-writer", "--in-process", "--grace", 1
    job, log = busy_job("run", config, "-o", output, *flags, until="written:")
    hosts.signal(2, signal.SIGSTOP)
    ranks_of(job)[0].send_signal(signal.SIGUSR1)
    assert finish(job, 60).returncode == 75, log()
    assert "silent: host host2" in log()
    assert 0 < read_status(output).done < 12
    hybrid_mpi("run", config, "-o", output, expect=0)
    assert differing(output, undisturbed) == []


@pytest.mark.usefixtures("drawn")
def test_clean_resumes_on_several_hosts_after_the_loss_of_one(hosts, busy_job, tmp_path):
    command = "clean", observed_config(tmp_path, 30), "-o"
    job, log = busy_job(*command, tmp_path / "out", until="/20 done", PUPPET_CALIBRATES_FOR="1")
    hosts.link(2, up=False)
    assert finish(job, 60).returncode == 75, log()
    assert "Stopped early by the loss of host host2 (rank 1). The same command resumes." in log()
    hosts.reboot(2)
    hybrid_mpi(*command, tmp_path / "out", "--single-writer", on=hosts.launcher(1), expect=0)
    hybrid_mpi(*command, tmp_path / "alone", expect=0)
    assert differing_products(tmp_path / "out", tmp_path / "alone") == []


def test_hosts_that_share_neither_kernels_nor_the_output_folder_give_the_same(hosts, tmp_path):
    table = small_config(methods=["hybrid"], plugins={}, mocks=2)
    config, cache = (
        write_config(tmp_path / "run.toml", table),
        {"HYBRID_MPI_CACHE": str(hosts.local / "cache")},
    )
    log = hybrid_mpi(
        "run", config, "-o", hosts.local / "out.h5", on=hosts.launcher(1), env=cache, expect=0
    ).stderr
    assert "every row, because the output folder cannot be seen from host host2" in log
    assert list(hosts.disk(2).glob("cache/*/*/*.nbc"))
    hybrid_mpi("run", config, "-o", tmp_path / "alone.h5", expect=0)
    assert differing(hosts.disk(1) / "out.h5", tmp_path / "alone.h5") == []


@pytest.mark.parametrize(("command", "unseen"), [("check", "plugins.puppet"), ("run", "mock_maps")])
def test_an_input_that_one_host_cannot_see_is_named_with_the_host(hosts, tmp_path, output, command, unseen):
    if unseen == "mock_maps":
        config = own_survey(tmp_path, mock_maps={"path": f"{hosts.local}/{{index}}.fits", "kind": "density"})[
            1
        ]
        hp.write_map(tmp_path / "sky.fits", 1.0 + np.arange(3072) % 2)
        for index in range(6):
            (hosts.disk(1) / f"{index}.fits").symlink_to(tmp_path / "sky.fits")
    else:
        path, _, name = small_config()["plugins"]["puppet"].rpartition(":")
        (hosts.disk(1) / "mine.py").write_text(Path(path).read_text())
        config = write_config(
            tmp_path / "run.toml", small_config(plugins={"puppet": f"{hosts.local}/mine.py:{name}"})
        )
    log = hybrid_mpi(command, config, "-o", output, on=hosts.launcher(1), expect=2).stderr
    assert f"error: on host host2 (rank 1): {unseen}: " in log
    assert not output.exists()


SHARE = """
import json, socket, numpy as np, psutil
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.stopping import HostsLost, abort_if_hosts_are_lost

with World.joined() as world:
    with world.sharing(np.arange(5e6) if world.rank == 0 else None) as shared:
        assert shared.sum() == 5e6 * (5e6 - 1) / 2
        (area,) = (x for x in psutil.Process().memory_maps() if "/dev/shm/hybrid_mpi" in x.path)
        areas = world.everyone((socket.gethostname(), area.path))
    world.silence = 0.05
    if world.rank == 0:
        print(json.dumps(areas), flush=True)
        input()
    try:
        world.barrier()
        world.barrier()
    except HostsLost as error:
        print(error)
abort_if_hosts_are_lost(75)
"""


def test_arrays_are_held_once_a_host_and_a_collective_call_names_a_lost_one(hosts):
    job = start_python("-c", SHARE, on=hosts.launcher(2), stdin=subprocess.PIPE)
    areas = json.loads(job.stdout.readline())
    assert [host for host, _ in areas] == ["host1", "host1", "host2", "host2"]
    assert areas[0][1] == areas[1][1] != areas[2][1] == areas[3][1]
    hosts.signal(2, signal.SIGSTOP)
    job.stdin.write("\n")
    result = finish(job, 60)
    assert result.returncode == 75
    assert "the loss of host host2 (rank 2 and 1 more)." in result.stdout
