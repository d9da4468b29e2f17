"""Runs a command in a fork of a process that has the imports behind it, which saves a test seconds each."""

import multiprocessing.forkserver
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import chdir
from pathlib import Path

# Other variables may be read as Python or a library loads, and so need a new interpreter.
# A command that runs in pytest's own process leaves those of UCX behind, which only the start of MPI reads.
READ_LATE = ("PUPPET_", "PYTEST_", "HYBRID_MPI_", "UCX_")
_CONTEXT = multiprocessing.get_context("forkserver")
_at_start: dict[str, str] = {}


def enable() -> None:
    """Only the tests call this. A benchmark must pay for its imports."""
    _CONTEXT.set_forkserver_preload(["tools.support.warmed_up"])
    _at_start.update(os.environ)


def serves(env: Mapping[str, str]) -> bool:
    changed = (os.environ | env).items() ^ _at_start.items()
    return bool(_at_start) and all(name.startswith(READ_LATE) for name, _ in changed)


def run(
    args: Sequence[object], env: Mapping[str, str], timeout: float, cwd: Path | None = None
) -> subprocess.CompletedProcess[str]:
    words = list(map(str, args))
    with chdir(Path(__file__).parents[2]):  # where the server finds what it preloads
        multiprocessing.forkserver.ensure_running()
    with tempfile.TemporaryDirectory() as folder, chdir(cwd or "."):
        streams = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_command, args=(words, os.environ | env, streams))
        process.start()
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise subprocess.TimeoutExpired(words, timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(words, process.exitcode, *(x.read_text("utf-8") for x in streams))


def _command(words: list[str], env: dict[str, str], streams: list[Path]) -> None:
    from hybrid_mpi.cli import main

    os.setsid()
    os.environ.clear()
    os.environ.update(env)
    multiprocessing.set_start_method(None, force=True)  # a plug-in's pool is not to inherit ours
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    sys.argv[1:] = words
    sys.exit(main())
