"""Files that appear whole or not at all, and that one job at a time may write."""

import fcntl
import os
import shutil
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hybrid_mpi.common.errors import InputError


@contextmanager
def replacing(path: Path, draft: Path | None = None, *, synced: bool = True) -> Iterator[Path]:
    """Gives a `draft` beside `path` to write. If all goes well it becomes `path`; else it is removed."""
    draft = draft or path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        yield draft
        if synced:
            with draft.open("rb") as written:
                os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


LOCK_PATIENCE = 2.0  # seconds; `status` holds the lock for an instant, and a killed job takes a moment to go


def _sidecar(path: Path) -> Path:
    return path.with_name(path.name + ".lock")


@contextmanager
def exclusive(path: Path, warn: Callable[[str], None]) -> Iterator[None]:
    """Hold `path` against other jobs, or raise InputError.

    `mpio` takes no lock, so this locks a file beside it. The lock dies with its process.
    """
    sidecar = _sidecar(path)
    deadline = time.monotonic() + LOCK_PATIENCE
    while True:
        try:
            descriptor = os.open(sidecar, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"Cannot write in {path.parent}: {error.strerror}. Choose another -o.") from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            owner = os.read(descriptor, 200).decode(errors="replace")
            os.close(descriptor)
            if time.monotonic() > deadline:
                raise InputError(
                    f"Another job ({owner}) is writing {path}. Wait for it, or choose another -o."
                ) from None
            time.sleep(0.1)
            continue
        except OSError as error:
            warn(f"This file system has no locks ({error.strerror}). Start no second job on {path}.")
            break
        # The last holder may have removed the sidecar between our open and our lock.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), sidecar.stat()):
                break
        os.close(descriptor)
    try:
        job = f", SLURM job {os.environ['SLURM_JOB_ID']}" if "SLURM_JOB_ID" in os.environ else ""
        with suppress(OSError):  # a full disk is reported where the file is made
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}{job}".encode())
        yield
    finally:
        sidecar.unlink(missing_ok=True)
        os.close(descriptor)


def holder(path: Path) -> str | None:
    """Name the job that is writing `path` now, if there is one."""
    with suppress(OSError), _sidecar(path.resolve()).open() as sidecar:
        try:
            fcntl.flock(sidecar, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return sidecar.read() or "a job"
    return None
