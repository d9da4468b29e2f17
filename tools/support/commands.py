"""Runs the command line as a user does, for tests and tools: in its own processes, with a time limit."""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import tomli_w

from tools.support import warm_start

TIME_LIMIT = 240


def launcher(ranks: int | None) -> list[str]:
    """HYBRID_MPI_TEST_MPIEXEC names another one, such as "mpirun --oversubscribe"."""
    beside = Path(sys.executable).with_name("mpiexec")
    named = shlex.split(os.environ.get("HYBRID_MPI_TEST_MPIEXEC", ""))
    return [*(named or [str(beside) if beside.exists() else "mpiexec"]), "-n", str(ranks)] if ranks else []


def start(
    *args: object, ranks: int | None = None, env: dict[str, str] | None = None, **options: Any
) -> subprocess.Popen[str]:
    return start_python("-m", "hybrid_mpi", *args, ranks=ranks, env=env, **options)


def start_python(
    *args: object,
    ranks: int | None = None,
    on: Sequence[str] = (),
    env: dict[str, str] | None = None,
    **options: Any,
) -> subprocess.Popen[str]:
    """`on` may give the words of a launcher, in place of a number of `ranks`."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [*(on or launcher(ranks)), sys.executable, *map(str, args)],
        env=os.environ | {"MPIEXEC_TIMEOUT": "7200"} | (env or {}),  # outlives a caller that is itself killed
        encoding="utf-8",
        start_new_session=True,
        **streams | options,
    )


def family(process: subprocess.Popen[str] | psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def ranks_of(process: subprocess.Popen[str]) -> dict[int, psutil.Process]:
    """The ranks that a launcher has started so far."""
    ranks = {}
    for member in family(process):
        with suppress(psutil.Error):
            variables = member.environ()
            if (rank := variables.get("OMPI_COMM_WORLD_RANK", variables.get("PMI_RANK"))) is not None:
                ranks.setdefault(int(rank), member)
    return ranks


def kill(members: list[psutil.Process]) -> None:
    for member in members:
        with suppress(psutil.NoSuchProcess):
            member.kill()


def all_ended(members: list[psutil.Process]) -> bool:
    for member in members:
        with suppress(psutil.NoSuchProcess):
            if member.is_running() and member.status() != psutil.STATUS_ZOMBIE:
                return False
    return True


def wait_for(condition: Callable[[], object], nap: float = 0.02, context: Callable[[], str] = str) -> None:
    deadline = time.monotonic() + TIME_LIMIT / 2
    while not condition():
        assert time.monotonic() < deadline, f"the job hangs, or ended early\n{context()}"
        time.sleep(nap)


def finish(process: subprocess.Popen[str], timeout: float = TIME_LIMIT) -> subprocess.CompletedProcess[str]:
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except BaseException:
        kill(family(process))
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def hybrid_mpi(
    *args: object, expect: int | None = None, timeout: float = TIME_LIMIT, **options: Any
) -> subprocess.CompletedProcess[str]:
    """The finished process, under mpiexec if `ranks` is given. `expect` is the exit code it must have."""
    env = options.get("env") or {}
    plain = all(value is None for name, value in options.items() if name not in ("env", "cwd"))
    if plain and warm_start.serves(env):
        result = warm_start.run(args, env, timeout, options.get("cwd"))
    else:
        result = finish(start(*args, **options), timeout)
    assert expect is None or result.returncode == expect, f"exit code {result.returncode}\n{result.stderr}"
    return result


def write_config(path: Path, table: dict[str, Any]) -> Path:
    path.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path
