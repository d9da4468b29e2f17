import pytest

from hybrid_mpi.common.resources import Limit, memory_budgets, memory_limits

SECOND_VERSION = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_3\n",
    "sys/fs/cgroup/slurm/job_7/step_0/task_3/memory.max": "max\n",
    "sys/fs/cgroup/slurm/job_7/memory.max": "4096\n",
    "sys/fs/cgroup/slurm/job_8/memory.max": "1024\n",
}
FIRST_VERSION_IN_A_CONTAINER = {
    "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "4096\n",
    "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1024\n",
}


@pytest.mark.parametrize("files", [SECOND_VERSION, FIRST_VERSION_IN_A_CONTAINER])
def test_the_limit_of_an_enclosing_control_group_is_found(tmp_path, files):
    for name, text in (files | {"proc/self/status": "Name:\tpython\nRssAnon:\t  2 kB\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    tightest = min(memory_limits(tmp_path), key=lambda limit: limit.size)
    assert (tightest.size, tightest.used) == (4096, 2048)


def test_without_proc_the_machine_s_memory_is_the_limit(tmp_path):
    assert memory_limits(tmp_path)[0].size > 2**28


def test_workers_share_their_node_s_memory_but_not_their_ulimits():
    hosts = ["a", "a", "a", "b", "b", "b"]
    limits = [
        [Limit((host, "machine"), host, 100, 10), Limit((host, str(rank)), "ulimit", 50, 20)]
        for rank, host in enumerate(hosts)
    ]
    found = {(budget.limit.name, budget.free, budget.workers) for budget in memory_budgets(limits)}
    assert found == {("a", 70, 2), ("b", 70, 3), ("ulimit", 30, 1)}
