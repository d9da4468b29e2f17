"""Notices that the file under a running job is no longer the one that it writes to."""

import os
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.tasks import Outcome
from hybrid_mpi.store.reading import open_results

CHECK_EVERY = 1.0  # seconds
WITNESSES = 16
SIGNATURE_BYTES = SEAL_BYTES = 8


class FileGuard:
    """Ranks write through open descriptors, which stay good whatever happens to the path. Raises RunError."""

    def __init__(self, path: Path, found: os.stat_result) -> None:
        """`found` is the file as it was when its tasks were listed."""
        self._path, self._found = path, found
        self.overwritten = False  # so the job may have written into another file's contents
        try:
            if not os.path.samestat(now := path.stat(), found) or now.st_size != found.st_size:
                raise self._lost("replaced or truncated")
            with open_results(path) as file:
                self._seals_at = file["seal"].id.get_offset()
                self._done = np.zeros(file["seal"].shape, bool)
        except (OSError, InputError):
            raise self._lost("deleted, moved or overwritten") from None
        self._descriptor = os.open(path, os.O_RDONLY)
        self._signature = os.pread(self._descriptor, SIGNATURE_BYTES, 0)
        # Seals that were seen in the file. One that is not there yet proves nothing: NFS may lag.
        self._witnesses: deque[tuple[int, bytes]] = deque(maxlen=WITNESSES)
        self._latest: tuple[int, int] | None = None
        self._next_check = 0.0

    def stored(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            if outcome.cause is None:
                self._done[outcome.task.row] = True
                self._latest = outcome.task.row
        if time.monotonic() >= self._next_check:
            self.check()

    def check(self) -> None:
        self._next_check = time.monotonic() + CHECK_EVERY
        self._check_path()
        size = os.fstat(self._descriptor).st_size
        if size < self._found.st_size:
            raise self._altered(f"truncated from {self._found.st_size:,} to {size:,} bytes")
        expected = [(0, self._signature), *self._witnesses]
        if size > self._found.st_size or any(self._read(at, len(data)) != data for at, data in expected):
            raise self._altered()
        if self._latest is not None and self._seals_at is not None:
            at = self._seals_at + SEAL_BYTES * int(np.ravel_multi_index(self._latest, self._done.shape))
            if any(seal := self._read(at, SEAL_BYTES)):
                self._witnesses.append((at, seal))
                self._latest = None

    def check_closed(self) -> None:
        """Once every rank has closed the file, all the rows that they reported must be in it."""
        self._check_path()
        try:
            with open_results(self._path) as file:
                seals = file["seal"][:]
        except InputError:
            raise self._altered() from None
        if seals.shape != self._done.shape or not seals[self._done].all():
            raise self._altered()

    def close(self) -> None:
        os.close(self._descriptor)

    def _read(self, at: int, count: int) -> bytes:
        return os.pread(self._descriptor, count, at)

    def _check_path(self) -> None:
        try:
            if os.path.samestat(self._path.stat(), self._found):
                return
            replaced = True
        except (FileNotFoundError, NotADirectoryError):
            replaced = False
        except OSError as error:  # on NFS, a file that another node deleted is a stale handle
            raise self._lost(f"deleted or put out of reach ({error.strerror})") from None
        with suppress(OSError):
            if os.fstat(self._descriptor).st_nlink:
                raise RunError(
                    f"{self._path} was moved{self._new_place()} during the run"
                    f"{', and replaced by another file' if replaced else ''}. The moved file holds the "
                    "finished rows: move it back, or give its new path to -o, to resume."
                )
        raise self._lost("replaced by another file" if replaced else "deleted")

    def _new_place(self) -> str:
        with suppress(OSError):
            return f" to {Path(f'/proc/self/fd/{self._descriptor}').readlink()}"
        return ""

    def _altered(self, event: str = "truncated or overwritten") -> RunError:
        self.overwritten = True
        return self._lost(event, " This run may have spoilt rows of what is there now; `status` tells.")

    def _lost(self, event: str, more: str = "") -> RunError:
        return RunError(
            f"{self._path} was {event} during the run, and its rows are lost. Restore a copy of it, or "
            f"remove what is there, and run the same command again.{more}"
        )
