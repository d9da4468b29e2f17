"""A real SLURM that lives in one folder. Its two nodes are test hosts, and the first holds the controller."""

import getpass
import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tools.trials.hosts import Hosts
from tools.trials.hosts import obstacle as hosts_obstacle

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun")
NODES = 2
CPUS = 6  # a node
CONFIG = """\
ClusterName=trial
SlurmctldHost=host1
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.sock,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=10
MailProg=/bin/true
ReturnToService=2
NodeName=host[1-{nodes}] CPUs={cpus}
PartitionName=trial Nodes=ALL Default=YES State=UP
"""


def _search_path() -> str:
    return os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


def obstacle() -> str | None:
    """Why no SLURM can be started here."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=_search_path())]:
        return f"SLURM is not installed ({missing[0]}); on Debian: slurmctld slurmd slurm-client munge"
    return hosts_obstacle()


class Cluster:
    def __init__(self, folder: Path, hosts: Hosts) -> None:
        self.folder, self.hosts = folder, hosts
        # Nothing may reach a site's own SLURM.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH", "SRUN"))}
        self.env = inherited | {"PATH": _search_path(), "SLURM_CONF": str(folder / "slurm.conf")}

    def call(self, *args: object, env: dict[str, str] | None = None) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [*self.hosts.entering(1), *map(str, args)],
            cwd=self.folder,
            env=self.env | (env or {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=120,
        )

    def output(self, *args: object, env: dict[str, str] | None = None) -> str:
        result = self.call(*args, env=env)
        assert result.returncode == 0, f"{args}: {result.stderr}"
        return result.stdout.strip()

    def wait_for(self, what: str, condition: Callable[[], object], timeout: float = 240) -> None:
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, f"waited in vain for {what}\n{self.logs()}"
            time.sleep(0.5)

    def logs(self) -> str:
        paths = sorted([*self.folder.glob("*.log"), *self.folder.glob("slurm-*.out")])
        return "\n".join(f"--- {path.name}\n{path.read_text()[-1500:]}" for path in paths)

    def submit(self, *args: object, env: dict[str, str] | None = None) -> str:
        return self.output("sbatch", "--parsable", *args, env=env)

    def log(self, job: str) -> str:
        path = self.folder / f"slurm-{job}.out"
        return path.read_text(encoding="utf-8") if path.exists() else ""

    def job(self, job: str) -> dict[str, str]:
        """SLURM's record of it: JobState, Restarts, ExitCode and so on."""
        return dict(re.findall(r"(\w+)=(\S*)", self.output("scontrol", "show", "job", job)))

    def typed(self, lines: Sequence[str], *options: object) -> str:
        """What the terminal shows when these lines are typed into `srun OPTIONS --pty bash`."""
        shell = shlex.join(["srun", *map(str, options), "--pty", "bash", "--norc"])
        return subprocess.run(
            [*self.hosts.entering(1), "script", "--quiet", "--command", shell, "/dev/null"],
            cwd=self.folder,
            env=self.env | {"HISTFILE": "/dev/null"},
            input="; ".join([*lines, "exit\n"]),
            capture_output=True,
            encoding="utf-8",
            timeout=240,
        ).stdout

    def drain(self) -> None:
        self.wait_for("an empty queue", lambda: not self.output("squeue", "--noheader"))


@contextmanager
def _daemon(cluster: Cluster, host: int, name: str, *args: str) -> Iterator[None]:
    with (cluster.folder / f"{name}.log").open("a") as log:
        process = subprocess.Popen(
            [*cluster.hosts.entering(host), name, *args],
            env=cluster.env,
            stdout=log,
            stderr=log,
            cwd=cluster.folder,
        )
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def running_cluster(folder: Path, hosts: Hosts) -> Iterator[Cluster]:
    """`folder` needs a short path, since it holds sockets."""
    cluster = Cluster(folder, hosts)
    for name in ("state", *(f"spool-host{node}" for node in hosts.numbers)):
        (folder / name).mkdir()
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "munge.key").chmod(0o600)
    (folder / "slurm.conf").write_text(
        CONFIG.format(folder=folder, user=getpass.getuser(), nodes=NODES, cpus=CPUS)
    )
    # No plug-in uses control groups, but slurmd would look for their version, and a host has none mounted.
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}
    munge = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
    with ExitStack() as daemons:
        daemons.enter_context(_daemon(cluster, 1, "munged", "--foreground", "--force", *munge))
        cluster.wait_for("munged", (folder / "munge.sock").exists, 30)
        daemons.enter_context(_daemon(cluster, 1, "slurmctld", "-D"))
        for node in hosts.numbers:
            daemons.enter_context(_daemon(cluster, node, "slurmd", "-D"))
        cluster.wait_for("the nodes", lambda: cluster.call("sinfo", "-h", "-o", "%T").stdout == "idle\n", 60)
        try:
            yield cluster
        finally:
            cluster.call("scancel", "--partition=trial")
            cluster.drain()
