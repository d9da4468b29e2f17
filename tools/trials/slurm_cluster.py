"""A real SLURM on loopback that lives in one folder. Its nodes are all this machine."""

import getpass
import os
import re
import secrets
import shlex
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun")
NODES = ("one", "two")
CPUS = 6  # a node
CONFIG = """\
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={port}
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
{nodes}
PartitionName=trial Nodes=ALL Default=YES State=UP
"""


def _search_path() -> str:
    return os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


def obstacle() -> str | None:
    """Why no SLURM can be started here."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=_search_path())]:
        return f"SLURM is not installed ({missing[0]}); on Debian: slurmctld slurmd slurm-client munge"
    return None if os.geteuid() == 0 else "a private SLURM needs root"


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # Nothing may reach a site's own SLURM.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH", "SRUN"))}
        self.env = inherited | {"PATH": _search_path(), "SLURM_CONF": str(folder / "slurm.conf")}

    def call(self, *args: object, env: dict[str, str] | None = None) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            list(map(str, args)),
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
            ["script", "--quiet", "--command", shell, "/dev/null"],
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
def _daemon(cluster: Cluster, name: str, *args: str) -> Iterator[None]:
    with (cluster.folder / f"{name}.log").open("a") as log:
        process = subprocess.Popen([name, *args], env=cluster.env, stdout=log, stderr=log, cwd=cluster.folder)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _settings(folder: Path) -> str:
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(1 + len(NODES))]
        port, *ports = (server.getsockname()[1] for server in servers)
    nodes = "\n".join(
        f"NodeName={name} NodeHostname=localhost NodeAddr=127.0.0.1 Port={own} CPUs={CPUS}"
        for name, own in zip(NODES, ports, strict=True)
    )
    return CONFIG.format(folder=folder, port=port, user=getpass.getuser(), nodes=nodes)


@contextmanager
def running_cluster(folder: Path) -> Iterator[Cluster]:
    """`folder` needs a short path, since it holds sockets."""
    cluster = Cluster(folder)
    for name in ("state", *(f"spool-{node}" for node in NODES)):
        (folder / name).mkdir()
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "munge.key").chmod(0o600)
    (folder / "slurm.conf").write_text(_settings(folder))
    files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}
    munge = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
    with ExitStack() as daemons:
        daemons.enter_context(_daemon(cluster, "munged", "--foreground", "--force", *munge))
        cluster.wait_for("munged", (folder / "munge.sock").exists, 30)
        daemons.enter_context(_daemon(cluster, "slurmctld", "-D"))
        for node in NODES:
            daemons.enter_context(_daemon(cluster, "slurmd", "-D", "-N", node))
        cluster.wait_for("the nodes", lambda: cluster.call("sinfo", "-h", "-o", "%T").stdout == "idle\n", 60)
        try:
            yield cluster
        finally:
            cluster.call("scancel", "--partition=trial")
            cluster.drain()
