"""Submits the scripts in jobs/, as they ship, to a private SLURM and checks what they leave. Needs root."""

import sys
import tempfile
from pathlib import Path

from tools.support.commands import hybrid_mpi, write_config
from tools.support.reference_setup import ROOT
from tools.support.small_runs import differing, small_config
from tools.trials.slurm_cluster import Cluster, obstacle, running_cluster

JOBS = ROOT / "jobs"


def requeued_job(cluster: Cluster, config: Path, expected: Path) -> None:
    """With a limit of five minutes the script's own warning is due at once, and SLURM sends it in time."""
    output, slow = cluster.folder / "one job.h5", cluster.folder / "slow"
    slow.touch()
    pace = {"PUPPET_SECONDS": "1", "PUPPET_SLOW_WHILE": str(slow)}
    job = cluster.output("sbatch", "--parsable", "--time=5", JOBS / "run.sbatch", config, output, env=pace)
    cluster.output("sbatch", f"--dependency=afterok:{job}", JOBS / "analyse.sbatch", output)
    log = cluster.folder / f"slurm-{job}.out"
    cluster.wait_for("a requeue", lambda: log.exists() and "Requeueing" in log.read_text())
    slow.unlink()
    cluster.drain()
    state = cluster.output("scontrol", "show", "job", job)
    assert "JobState=COMPLETED" in state, cluster.logs()
    assert "Restarts=0" not in state
    _check_products(cluster, output, expected)
    print(log.read_text())


def array(cluster: Cluster, config: Path, expected: Path) -> None:
    output = cluster.folder / "an array.h5"
    srun = {"HYBRID_MPI_LAUNCHER": "srun --mpi=pmi2"}
    print(cluster.output(JOBS / "array.sh", 3, config, output, "--ntasks=2", env=srun))
    cluster.drain()
    _check_products(cluster, output, expected)
    assert len(list(cluster.folder.glob("an array.h5.parts/*.h5"))) == 3


def mismatched_launcher(cluster: Cluster, config: Path, expected: Path) -> None:
    output = cluster.folder / "never.h5"
    result = cluster.call("srun", "--mpi=none", "-n", 2, "hybrid-mpi", "run", config, "-o", output)
    assert result.returncode == 2, result.stderr
    assert result.stderr.count("each is a rank 0 of its own") == 1, result.stderr
    assert not list(cluster.folder.glob("never*"))


def _check_products(cluster: Cluster, output: Path, expected: Path) -> None:
    assert output.exists(), cluster.logs()
    assert not differing(output, expected)
    for suffix in (".csv", ".html"):
        assert output.with_suffix(suffix).exists(), cluster.logs()
        assert "puppet" in output.with_suffix(suffix).read_text(encoding="utf-8")


def run_trial() -> None:
    with tempfile.TemporaryDirectory(prefix="slurm") as name:
        folder = Path(name)
        config = write_config(folder / "small run.toml", small_config(mocks=200))
        hybrid_mpi("run", config, "-o", folder / "expected.h5", expect=0)
        with running_cluster(folder) as cluster:
            for trial in (mismatched_launcher, array, requeued_job):
                trial(cluster, config, folder / "expected.h5")
                print(f"passed: {trial.__name__}", flush=True)


if __name__ == "__main__":
    if reason := obstacle():
        sys.exit(reason)
    run_trial()
