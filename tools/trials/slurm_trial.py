"""Submits the scripts in jobs/, as they ship, to a private SLURM and checks what they leave. Needs root.

Name trials to run only those.
"""

import os
import re
import shlex
import signal
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from hybrid_mpi.common.safe_writing import holder
from hybrid_mpi.files.folder import DRAFT
from hybrid_mpi.store.backlog import read_status
from tools.support.commands import hybrid_mpi, write_config
from tools.support.reference_setup import ROOT
from tools.support.small_runs import differing, small_config
from tools.trials.clean_rounds import differing_products, observed_config
from tools.trials.hosts import running_hosts
from tools.trials.slurm_cluster import NODES, Cluster, obstacle, running_cluster

JOBS = ROOT / "jobs"
SRUN = {"HYBRID_MPI_LAUNCHER": "srun --mpi=pmi2"}
MISMATCH = "each is a rank 0 of its own"


@dataclass(frozen=True)
class Bench:
    cluster: Cluster
    config: Path
    expected: Path  # the result of one undisturbed process

    @contextmanager
    def slowed(self) -> Iterator[dict[str, str]]:
        """Variables under which a task takes a second, until the block ends."""
        (slow := self.cluster.folder / f"slow-{uuid.uuid4().hex}").touch()
        try:
            yield {"PUPPET_SECONDS": "1", "PUPPET_SLOW_WHILE": str(slow)}
        finally:
            slow.unlink()

    def wait_for_a_row(self, output: Path) -> None:
        self.cluster.wait_for(f"a row in {output.name}", lambda: output.exists() and read_status(output).done)

    def wait_for_words(self, job: str, words: str) -> None:
        self.cluster.wait_for(f"{words!r} from job {job}", lambda: words in self.cluster.log(job))

    def warn(self, job: str) -> None:
        """The signal that comes before the time limit, without the wait for SLURM's clock."""
        self.cluster.output("scancel", "--batch", "--signal=USR1", job)
        self.wait_for_words(job, "Requeueing")

    def run_out_of_time(self, *jobs: str) -> None:
        """With a limit of five minutes the scripts' warning is due, and SLURM sends it within 30 s."""
        for job in jobs:
            self.cluster.output("scontrol", "update", f"JobId={job}", "TimeLimit=5")
        for job in jobs:
            self.cluster.wait_for(
                f"{job} to requeue", lambda job=job: self.cluster.job(job)["Restarts"] != "0"
            )
            self.cluster.output("scontrol", "update", f"JobId={job}", "TimeLimit=60")

    def share_of(self, tasks: int) -> str:
        """The value of PUPPET_CRASHES and its kin that strikes so many tasks."""
        with h5py.File(self.expected) as file:
            return str(np.sort(file["zeta"][:, :, 1, 0].ravel())[tasks - 1 : tasks + 1].mean())

    def check_failures(self, job: str, output: Path, count: int, cause: str) -> None:
        status = read_status(output)
        assert self.cluster.job(job)["ExitCode"] == "1:0"
        assert (status.failed, status.done) == (count, status.total - count), self.cluster.log(job)
        assert all(cause in failure["cause"] for failure in status.failures), status.failures

    def check_end(self, job: str, state: str, *, requeues: int, relaunches: int) -> None:
        self.cluster.drain()
        record, log = self.cluster.job(job), self.cluster.log(job)
        found = record["JobState"], int(record["Restarts"]), log.count("Launching again")
        assert found == (state, requeues, relaunches), f"{found}\n{log}"

    def check_result(self, output: Path, *, analysed: bool = False) -> None:
        assert output.exists(), self.cluster.logs()
        assert not differing(output, self.expected)
        for suffix in (".csv", ".html") if analysed else ():
            assert output.with_suffix(suffix).exists(), self.cluster.logs()
            assert "puppet" in output.with_suffix(suffix).read_text(encoding="utf-8")


def _kill_master(locked: Path) -> None:
    os.kill(int(re.match(r"process (\d+)", holder(locked))[1]), signal.SIGKILL)


def requeued_job(bench: Bench) -> None:
    """Two nodes' worth of ranks lose their master, and later get SLURM's own warning of the time limit."""
    cluster, output = bench.cluster, bench.cluster.folder / "one job.h5"
    with bench.slowed() as pace:
        shape = "--nodes=2", "--ntasks-per-node=1"
        job = cluster.submit(*shape, JOBS / "run.sbatch", bench.config, output, env=pace)
        cluster.submit(f"--dependency=afterok:{job}", JOBS / "analyse.sbatch", output)
        bench.wait_for_a_row(output)
        _kill_master(output)
        bench.wait_for_words(job, "Launching again")
        bench.run_out_of_time(job)
    bench.check_end(job, "COMPLETED", requeues=1, relaunches=1)
    assert "on 2 rank(s)" in cluster.log(job), cluster.log(job)
    bench.check_result(output, analysed=True)


def two_nodes(bench: Bench) -> None:
    """Under srun, with a worker on each."""
    cluster, output = bench.cluster, bench.cluster.folder / "two nodes.h5"
    shape = "--nodes=2", "--ntasks=3"
    job = cluster.submit(
        *shape, JOBS / "run.sbatch", bench.config, output, env=SRUN | {"PUPPET_SECONDS": "0.01"}
    )
    bench.check_end(job, "COMPLETED", requeues=0, relaunches=0)
    assert cluster.job(job)["NodeList"] == "host[1-2]"
    bench.check_result(output)
    with h5py.File(output) as file:
        assert set(file["rank"][:].ravel()) == {1, 2}


def lost_node(bench: Bench) -> None:
    """Under each launcher the only worker's node is cut off. The job requeues, and ends when that is back."""
    for index, launcher in enumerate(({}, SRUN)):
        cluster, output = bench.cluster, bench.cluster.folder / f"lost-{index}.h5"
        with bench.slowed() as pace:
            shape = "--nodes=2", "--ntasks-per-node=1"
            job = cluster.submit(*shape, JOBS / "run.sbatch", bench.config, output, env=launcher | pace)
            bench.wait_for_a_row(output)
            cluster.hosts.link(2, up=False)
            bench.wait_for_words(job, "Requeueing")
            cluster.hosts.link(2, up=True)
        bench.check_end(job, "COMPLETED", requeues=1, relaunches=0)
        assert "Stopped early by the loss of host host2" in cluster.log(job), cluster.log(job)
        bench.check_result(output)


def requeued_array(bench: Bench) -> None:
    """The last element, which has the array's own job id, and the first run out of time.

    The one between is killed meanwhile, and goes on without a requeue.
    """
    cluster, output = bench.cluster, bench.cluster.folder / "an array.h5"
    with bench.slowed() as pace:
        said = cluster.output(JOBS / "array.sh", 3, bench.config, output, "--ntasks=2", env=SRUN | pace)
        array = re.search(r"array (\d+)", said)[1]
        for element in range(3):
            bench.wait_for_a_row(Path(f"{output}.parts", f"{element}-of-3.h5"))
        cluster.output("scancel", "--signal=KILL", f"{array}_1.0")
        bench.run_out_of_time(f"{array}_0", f"{array}_2")
    for element, requeues in enumerate((1, 0, 1)):
        bench.check_end(f"{array}_{element}", "COMPLETED", requeues=requeues, relaunches=1 - requeues)
    bench.check_result(output, analysed=True)


def shapes_of_jobs(bench: Bench) -> None:
    """The tasks and CPUs of the step that is launched. In place of the ranks, SLURM describes it."""
    cluster = bench.cluster
    describe = shlex.join(["sh", "-c", "scontrol show step $SLURM_JOB_ID.0"])
    steps = {
        "": "CPUs=1 Tasks=1",
        "--ntasks=8": "CPUs=8 Tasks=8",
        "--nodes=2 --ntasks-per-node=3": "CPUs=6 Tasks=6",
        "--nodes=2 --exclusive": "CPUs=12 Tasks=12",
        "--ntasks=2 --cpus-per-task=3": "CPUs=6 Tasks=2",
    }
    launcher = {"HYBRID_MPI_LAUNCHER": f"srun --exact {describe}"}
    jobs = [cluster.submit(*shape.split(), JOBS / "run.sbatch", "demo", "-", env=launcher) for shape in steps]
    cluster.drain()
    for job, step in zip(jobs, steps.values(), strict=True):
        assert f" {step} " in cluster.log(job), f"{step}\n{cluster.log(job)}"


def mismatched_launcher(bench: Bench) -> None:
    cluster, output = bench.cluster, bench.cluster.folder / "never.h5"
    launcher = {"HYBRID_MPI_LAUNCHER": "srun --mpi=none"}
    job = cluster.submit("--ntasks=2", JOBS / "run.sbatch", bench.config, output, env=launcher)
    bench.check_end(job, "FAILED", requeues=0, relaunches=0)
    assert cluster.job(job)["ExitCode"] == "2:0"
    assert cluster.log(job).count(MISMATCH) == 1, cluster.log(job)
    assert not list(cluster.folder.glob("never*"))


def interactive_shell(bench: Bench) -> None:
    """What is typed there runs alone and speaks, unless a launcher is typed too."""
    check = shlex.join(["hybrid-mpi", "check", "--quick", str(bench.config)])
    typed = {
        "none": [(check, 0, "1 rank(s)"), (f"srun --overlap --mpi=none -n 2 {check}", 2, MISMATCH)],
        "pmi2": [  # a site's default, under which MPI would wait for the other three shells
            ("hybrid-mpi run absent.toml -o absent.h5", 2, "absent.toml does not exist"),
            (f"SLURM_OVERLAP=1 mpiexec -n 2 {check}", 0, "2 rank(s)"),
        ],
    }
    for mpi, cases in typed.items():
        shown = bench.cluster.typed([f"{case[0]}; echo ended $?" for case in cases], "-n", 4, f"--mpi={mpi}")
        for (_, code, words), end in zip(cases, re.findall(r"(?s)(.*?)ended (\d+)", shown), strict=True):
            assert (words in end[0], int(end[1])) == (True, code), shown


def killed_step(bench: Bench) -> None:
    """Under srun, first one rank dies, and then the whole step, as when it runs out of memory."""
    cluster, output = bench.cluster, bench.cluster.folder / "killed.h5"
    with bench.slowed() as pace:
        job = cluster.submit("--ntasks=3", JOBS / "run.sbatch", bench.config, output, env=SRUN | pace)
        bench.wait_for_a_row(output)
        _kill_master(output)
        bench.wait_for_words(job, "Launching again (1")
        done = read_status(output).done
        cluster.wait_for("more rows", lambda: read_status(output).done > done + 2)
        cluster.output("scancel", "--signal=KILL", f"{job}.1")
        bench.wait_for_words(job, "Launching again (2")
    bench.check_end(job, "COMPLETED", requeues=0, relaunches=2)
    bench.check_result(output)


def cancelled_job(bench: Bench) -> None:
    """scancel stops the ranks as the warning does, but the job must stay away."""
    for index, launcher in enumerate(({}, SRUN)):
        cluster, output = bench.cluster, bench.cluster.folder / f"cancelled-{index}.h5"
        with bench.slowed() as pace:
            job = cluster.submit("--ntasks=2", JOBS / "run.sbatch", bench.config, output, env=launcher | pace)
            bench.wait_for_a_row(output)
            cluster.output("scancel", job)
            bench.check_end(job, "CANCELLED", requeues=0, relaunches=0)


def requeued_clean(bench: Bench, stop: Callable[[Bench, str], None] = Bench.warn) -> None:
    """Its master is killed during the forecast, and then it is told to stop."""
    cluster, folder = bench.cluster, Path(tempfile.mkdtemp(dir=bench.cluster.folder))
    config, output, expected = observed_config(folder, 100), folder / "a map", folder / "undisturbed"
    with bench.slowed() as pace:
        job = cluster.submit("--ntasks=2", JOBS / "clean.sbatch", config, output, "--overwrite", env=pace)
        hybrid_mpi("clean", config, "-o", expected, expect=0)
        bench.wait_for_a_row(output / DRAFT / "forecast.h5")
        _kill_master(output / "summary.json")
        cluster.wait_for("a second launch", lambda: cluster.log(job).count("tasks to do") == 2)
        stop(bench, job)
    bench.check_end(job, "COMPLETED", requeues=1, relaunches=1)
    assert cluster.log(job).count("100 of 100 tasks to do") == 1, cluster.log(job)
    assert differing_products(output, expected) == []


def clean_out_of_time(bench: Bench) -> None:
    requeued_clean(bench, Bench.run_out_of_time)


def segfaulting_plugin(bench: Bench) -> None:
    """The other tasks get done, and the job is not tried again."""
    cluster, output = bench.cluster, bench.cluster.folder / "segfaults.h5"
    fault = {"PUPPET_CRASHES": bench.share_of(5)}
    job = cluster.submit("--ntasks=3", JOBS / "run.sbatch", bench.config, output, env=SRUN | fault)
    bench.check_end(job, "FAILED", requeues=0, relaunches=0)
    bench.check_failures(job, output, 5, "SIGSEGV")


def hungry_task(bench: Bench) -> None:
    """The step is killed each time that one task swells, until the run goes on without that task."""
    cluster, output = bench.cluster, bench.cluster.folder / "hungry.h5"
    fault = {"PUPPET_HOGS": bench.share_of(1)}
    job = cluster.submit("--ntasks=3", JOBS / "run.sbatch", bench.config, output, env=SRUN | fault)
    for step in range(2):
        cluster.wait_for("a large task", lambda step=step: cluster.log(job).count("large: ") > step)
        cluster.wait_for("its note", lambda: any(each.under_way for each in read_status(output).suspects))
        cluster.output("scancel", "--signal=KILL", f"{job}.{step}")
    bench.check_end(job, "FAILED", requeues=0, relaunches=2)
    bench.check_failures(job, output, 1, "memory")


def hung_task(bench: Bench) -> None:
    """Each warning cuts it off after the user's own grace, until the run goes on without it."""
    cluster, output = bench.cluster, bench.cluster.folder / "hung.h5"
    fault = {"PUPPET_HANGS": bench.share_of(1)}
    job = cluster.submit("--ntasks=3", JOBS / "run.sbatch", bench.config, output, "--grace", 2, env=fault)
    for warnings in range(2):
        cluster.wait_for("a slow task", lambda seen=warnings: cluster.log(job).count("slow: ") > seen)
        bench.warn(job)
    bench.check_end(job, "FAILED", requeues=2, relaunches=0)
    bench.check_failures(job, output, 1, "hung")


IN_TURN = (shapes_of_jobs, mismatched_launcher, interactive_shell, two_nodes, segfaulting_plugin)
SIDE_BY_SIDE = (requeued_array, requeued_clean)  # these mostly wait for SLURM's clock, and fit in together
LONGER = (lost_node, requeued_job, clean_out_of_time, killed_step, hungry_task, hung_task, cancelled_job)
TRIALS = {trial.__name__: trial for trial in (*IN_TURN, *SIDE_BY_SIDE, *LONGER)}


@contextmanager
def prepared_bench() -> Iterator[Bench]:
    with tempfile.TemporaryDirectory(prefix="slurm") as name:
        folder = Path(name)
        config = write_config(folder / "small run.toml", small_config(mocks=100))
        hybrid_mpi("run", config, "-o", folder / "expected.h5", expect=0)
        with running_hosts(NODES) as hosts, running_cluster(folder, hosts) as cluster:
            yield Bench(cluster, config, folder / "expected.h5")


def main(names: list[str]) -> None:
    if unknown := set(names) - set(TRIALS):
        sys.exit(f"No trial is called {unknown.pop()}. Choose from: {', '.join(TRIALS)}.")
    if reason := obstacle():
        sys.exit(reason)
    with prepared_bench() as bench:
        for name in names or TRIALS:
            start = time.monotonic()
            TRIALS[name](bench)
            print(f"passed: {name} ({time.monotonic() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
