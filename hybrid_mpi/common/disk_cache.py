"""Bytes that are slow to make, kept on disk for any number of processes. No fault of the disk is an error."""

import fcntl
import hashlib
import os
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from hybrid_mpi.common.drafts import replacing

PATIENCE = 30.0  # seconds to wait for another process's work; it may have been suspended
_SEAL = hashlib.sha256().digest_size


def kept(name: str, make: Callable[[], bytes]) -> bytes:
    """What is kept under `name`, or else what `make` returns. Of processes that ask at once, one makes it."""
    for folder in _folders():
        path = folder / name
        if (content := _read(path)) is not None:
            return content
        with ExitStack() as stack:
            try:
                lock = stack.enter_context(path.with_suffix(".lock").open("ab"))
            except OSError:
                continue
            if (content := _await_turn(path, lock.fileno())) is None:
                content = make()
                if _read(path) is None:
                    with suppress(OSError), replacing(path) as draft:
                        draft.write_bytes(_seal(path, content) + content)
            return content
    return make()


def _folders() -> Iterator[Path]:
    """The user's cache, and then one in the node's temporary folder."""
    with suppress(OSError, RuntimeError):  # the latter for a user who has no home
        folder = Path(
            os.environ.get("HYBRID_MPI_CACHE")
            or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hybrid_mpi")
        )
        folder.mkdir(0o700, parents=True, exist_ok=True)
        yield folder
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"hybrid_mpi-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        # What is kept gets executed, and anyone can make a folder here.
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o022:
            yield folder


def _await_turn(path: Path, lock: int) -> bytes | None:
    """What another process has made meanwhile; None once it falls to this one."""
    deadline, pause = time.monotonic() + PATIENCE, 0.05
    while time.monotonic() < deadline:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except BlockingIOError:
            time.sleep(pause := min(1.3 * pause, 0.5))
        except OSError:  # a file system without locks
            break
        if (content := _read(path)) is not None:  # so a thousand readers need not queue for the lock
            return content
    return _read(path)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[_SEAL:] if stored[:_SEAL] == _seal(path, stored[_SEAL:]) else None
