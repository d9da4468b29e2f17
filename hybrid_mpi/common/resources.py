"""What a task is expected to cost, and how much memory a process may take."""

import os
import resource
import socket
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Demand:
    """The time and memory that a step needs.

    The `seconds` are CPU time on a server core of about 2022, and are good to a factor of two or three.
    """

    seconds: float = 0.0
    memory: float = 0.0  # bytes
    untouched: float = 0.0  # further bytes that are allocated but never written, which only a ulimit counts


@dataclass(frozen=True)
class MapMemory:
    """The bytes that the work on a map needs at least, beyond those of the program itself."""

    per_pixel: float = 32  # of the footprint
    per_template: float = 16  # and pixel
    per_nside_squared: float = 0  # for the a_ℓm and the coupling matrix
    advice: str = ""  # for a map that is refused

    def of(self, nside: int, pixels: int, templates: int) -> float:
        return pixels * (self.per_pixel + self.per_template * templates) + self.per_nside_squared * nside**2


# Lower bounds, counted from the arrays that the work holds, so that nothing which fits is refused. Compare
# them with the peaks of tools/benchmarks/clean.py and nside.py. Each further core adds a task's share.
RUN_MEMORY, CLEAN_MEMORY, TASK_MEMORY = (
    MapMemory(100, 16, 500),
    MapMemory(280, 24, 600, " With the default method, `clean --weights-only` needs far less."),
    MapMemory(200, 0, 300),
)


@dataclass(frozen=True)
class Limit:
    """A limit on memory. Processes whose limits have the same `pool` share that memory."""

    pool: tuple[str, str]  # a host, and what on it is limited
    name: str  # for a message
    size: int
    used: int  # by this process
    counts_untouched: bool = False  # whether memory counts once it is allocated, or only once it is written


@dataclass(frozen=True)
class MemoryBudget:
    """The memory that is `free` under a `limit`, and the number of `workers` that share it."""

    limit: Limit
    free: int
    workers: int


def memory_limits(root: Path = Path("/")) -> list[Limit]:
    """Find this process's limits on memory. `root` is the folder that holds proc/ and sys/."""
    host, used = socket.gethostname(), _usage(root)
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [Limit((host, "machine"), "the machine's memory", installed, used["RssAnon"])]
    limits += [
        Limit((host, str(file)), "the memory limit of the job or container", size, used["RssAnon"])
        for file, size in _group_limits(root)
    ]
    for kind, flag, entry in ((resource.RLIMIT_AS, "-v", "VmSize"), (resource.RLIMIT_DATA, "-d", "VmData")):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pool = (host, f"{flag} {os.getpid()}")
            limits.append(Limit(pool, f"the limit of `ulimit {flag}`", size, used[entry], True))
    return limits


def memory_budgets(limits_by_rank: Sequence[Sequence[Limit]]) -> list[MemoryBudget]:
    """Return a budget for each pool of memory.

    Rank 0 counts as a worker only where it has a pool to itself.
    """
    pools: dict[tuple[str, str], list[tuple[int, Limit]]] = {}
    for rank, limits in enumerate(limits_by_rank):
        for limit in limits:
            pools.setdefault(limit.pool, []).append((rank, limit))
    return [
        MemoryBudget(
            members[0][1],
            max(members[0][1].size - sum(limit.used for _, limit in members), 0),
            max(sum(rank > 0 for rank, _ in members), 1),
        )
        for members in pools.values()
    ]


def _usage(root: Path) -> Counter[str]:
    """The bytes that this process uses, by kind. They are zero on a system without /proc."""
    with suppress(OSError):
        lines = (
            line.split() for line in (root / "proc/self/status").read_text(errors="replace").splitlines()
        )
        return Counter({words[0].rstrip(":"): 1024 * int(words[1]) for words in lines if words[2:] == ["kB"]})
    return Counter()


def _group_limits(root: Path) -> Iterator[tuple[Path, int]]:
    """Find the limits of this process's control groups.

    SLURM limits a job or a step, and not the group that holds the process, so every ancestor counts.
    """
    try:
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            file = root / "sys/fs/cgroup" / mount / folder / name
            with suppress(OSError, ValueError):  # no such group in a container's view, or the word "max"
                yield file, int(file.read_text())
