"""Several hosts on this machine, for MPICH. Needs root and iproute2, and for delays VDE's wirefilter.

A host is a network namespace on a private bridge, with its own name, /dev/shm and local disk. No address
is given to the machine's own network, so no packet can leave.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tools.support.commands import launcher, wait_for

# MPICH calls this in place of ssh, with options, an address and a command.
LOG_IN = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
number=${{1##*.}}
shift
exec {folder}/enter "$number" sh -c "$*"
"""
ENTER = """#!/bin/sh
number=$1
shift
exec ip netns exec {tag}-$number unshare --uts --ipc sh -ec '
    hostname host$0
    mount -t tmpfs shm /dev/shm
    mount --bind {folder}/disk$0 {folder}/local
    mount --bind {folder}/hosts /etc/hosts
    exec "$@"' "$number" "$@"
"""


def obstacle(*programs: str) -> str | None:
    """Why no hosts can be made here."""
    if missing := [name for name in ("ip", "unshare", *programs) if not shutil.which(name)]:
        return f"{missing[0]} is not installed; on Debian: iproute2, and for delays vde-switch vde-wirefilter"
    if (
        os.geteuid()
        or subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode
    ):
        return "test hosts need root, and the right to make namespaces"
    return None


class Hosts:
    """They are numbered from 1, and each sees its own `disk(number)` at the path `local`."""

    def __init__(self, folder: Path, count: int) -> None:
        self.folder, self.numbers, self.local = folder, range(1, count + 1), folder / "local"
        self.tag = f"hybrid-{uuid.uuid4().hex[:8]}"

    def disk(self, number: int) -> Path:
        return self.folder / f"disk{number}"

    @staticmethod
    def address(number: int) -> str:
        return f"10.77.0.{number}"

    def entering(self, number: int) -> list[str]:
        """The words that run a program on a host."""
        return [str(self.folder / "enter"), str(number)]

    def launcher(self, each: int) -> list[str]:
        """The words that start so many ranks on each host. Rank 0 is on the first."""
        return [
            *self.entering(1),
            *launcher(each * len(self.numbers)),
            *("-launcher", "ssh", "-launcher-exec", str(self.folder / "log-in"), "-iface", "eth0"),
            *("-hosts", ",".join(map(self.address, self.numbers)), "-ppn", str(each)),
        ]

    def link(self, number: int, *, up: bool) -> None:
        """A host without its link falls silent, but still computes and still reaches the files."""
        self.ip(0, f"link set port{number} {'up' if up else 'down'}")

    def signal(self, number: int, sent: signal.Signals) -> None:
        """Signal every process of a host. SIGSTOP freezes it."""
        for pid in self.processes(number):
            with suppress(ProcessLookupError):
                os.kill(pid, sent)

    def processes(self, number: int) -> list[int]:
        listed = subprocess.run(["ip", "netns", "pids", f"{self.tag}-{number}"], capture_output=True)
        return list(map(int, listed.stdout.split()))

    def reboot(self, number: int) -> None:
        wait_for(lambda: self.signal(number, signal.SIGKILL) or not self.processes(number))
        if number:
            self.link(number, up=True)
            for other in self.numbers:  # or they would still take it for unreachable
                self.ip(other, "neighbour flush all")

    def ip(self, number: int, words: str) -> None:
        """Number 0 is the namespace of the bridge."""
        subprocess.run(["ip", "-n", f"{self.tag}-{number}", *words.split()], check=True)

    def delay(self, number: int, milliseconds: float) -> None:
        """Delay a host's packets both ways, through a filter between two taps. The kernel may lack netem."""
        near, far, own, hub = f"near{number}", f"far{number}", f"own{number}", self.folder / f"hub{number}"
        self.ip(0, f"link add {own} up type bridge")
        for tap, bridge in ((near, own), (far, "switch")):
            self.ip(0, f"tuntap add {tap} mode tap")
            self.ip(0, f"link set {tap} up master {bridge}")
        self.ip(0, f"link set port{number} master {own}")
        script = (
            f"vde_switch --daemon --hub --tap {near} --sock {hub} && "
            f"setsid -f sh -c 'sleep infinity | wirefilter -v {hub}:tap://{far} -d {milliseconds}'"
        )
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        subprocess.run(["ip", "netns", "exec", f"{self.tag}-0", "sh", "-c", script], check=True, **quiet)


@contextmanager
def running_hosts(count: int) -> Iterator[Hosts]:
    if reason := obstacle():
        sys.exit(reason)
    with tempfile.TemporaryDirectory(prefix="hosts") as name, ExitStack() as stack:
        hosts = Hosts(folder := Path(name), count)
        hosts.local.mkdir()
        names = [f"{hosts.address(number)} host{number}\n" for number in hosts.numbers]
        (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *names]))
        for script, text in (("log-in", LOG_IN), ("enter", ENTER)):
            (folder / script).write_text(text.format(folder=folder, tag=hosts.tag))
            (folder / script).chmod(0o700)
        for number in (0, *hosts.numbers):
            subprocess.run(["ip", "netns", "add", f"{hosts.tag}-{number}"], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", f"{hosts.tag}-{number}"])
            stack.callback(hosts.signal, number, signal.SIGKILL)
        hosts.ip(0, "link add switch up type bridge")
        for number in hosts.numbers:
            hosts.disk(number).mkdir()
            peer = f"peer name eth0 netns {hosts.tag}-{number}"
            hosts.ip(0, f"link add port{number} up master switch type veth {peer}")
            hosts.ip(number, f"address add {hosts.address(number)}/24 dev eth0")
            for device in ("lo", "eth0"):
                hosts.ip(number, f"link set {device} up")
        yield hosts
