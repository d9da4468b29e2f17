"""Writes rows into a finished layout, through `mpio` or serially, and notices if the file is taken away."""

import fcntl
import os
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.quantities import Field
from hybrid_mpi.common.tasks import Outcome, Record, Task
from hybrid_mpi.store.layout import CAUSE_BYTES, KEPT_SEAL, Layout, Sealer, State
from hybrid_mpi.store.reading import open_results, read_layout

_OF_A_FAILURE = ("seal", "seconds", "rank", "finished", "run_started", "cause", "status")


class _Column:
    """One row of one dataset. HDF5's low-level calls cost a tenth of h5py's slicing."""

    def __init__(self, file: h5py.File, layout: Layout, field: Field) -> None:
        self.field = field
        self.buffer = np.empty((1, *layout.row_shape(field)), field.dtype)
        self._fill = field.fill
        self._id = file[field.name].id
        self._type = self._id.get_type()
        self._in_file = self._id.get_space()
        self._in_memory = h5py.h5s.create_simple((1, *self.buffer.shape))
        self._origin = (0,) * len(field.axes)

    def clear(self) -> None:
        self.buffer[...] = self._fill

    def _selection(self, row: tuple[int, int]) -> tuple[Any, ...]:
        self._in_file.select_hyperslab((*row, *self._origin), (1, *self.buffer.shape))
        return self._in_memory, self._in_file, self.buffer, self._type

    def read(self, row: tuple[int, int]) -> None:
        self._id.read(*self._selection(row))

    def write(self, row: tuple[int, int]) -> None:
        self._id.write(*self._selection(row))


class RowWriter:
    """Writes tasks' rows into a result file. With `comm`, opening and closing are collective.

    Not a context manager: closing on one rank's exception would hang the others.
    """

    def __init__(self, path: Path, run_started: float, comm: Any = None) -> None:
        self._path, self._run_started = path, run_started
        self._file = _open_serial(path) if comm is None else h5py.File(path, "r+", driver="mpio", comm=comm)
        layout = read_layout(self._file)
        self._methods = {name: position for position, name in enumerate(layout.labels["method"])}
        self._sealer = Sealer(layout)
        self._columns = {field.name: _Column(self._file, layout, field) for field in layout.fields}
        self._row = {name: column.buffer for name, column in self._columns.items()}

    def write(self, outcome: Outcome) -> None:
        """Write one task's row.

        When this returns, the row is with the operating system and survives the death of any process.
        """
        task, row = outcome.task, self._row
        try:
            names: Any = _OF_A_FAILURE
            checksum = 0
            if outcome.record is not None:
                names, checksum = self._columns, self._assemble(outcome.record, task)
            cause = (outcome.cause or "").encode(errors="replace")[:CAUSE_BYTES]
            row["cause"][0] = cause.decode(errors="ignore").encode()
            done = outcome.cause is None
            row["status"][0], row["seal"][0] = (State.DONE, checksum) if done else (State.FAILED, 0)
            if KEPT_SEAL in row:
                row[KEPT_SEAL][0] = 0 if done else checksum
            row["seconds"][0], row["rank"][0] = outcome.seconds, outcome.rank
            row["finished"][0], row["run_started"][0] = outcome.finished, self._run_started
            for name in names:
                self._columns[name].write(task.row)
        except OSError as error:
            raise RunError(
                f"Scenario {task.scenario!r}, mock {task.mock} could not be written to {self._path}: "
                f"{error}. Check free space and quota, then run the same command; finished rows are intact."
            ) from error

    def _assemble(self, record: Record, task: Task) -> int:
        """Gives the row's checksum. A method that failed is left empty and unsealed."""
        failed = [name for name in task.methods if name not in record.methods]
        self._fill(Record(record.row, {**record.methods, **{name: {} for name in failed}}), task.row)
        seals = self._row["method_seal"]
        seals[:] = self._sealer.method_seals(task.scenario, [task.mock], self._row)
        seals[0, [self._methods[name] for name in failed]] = 0
        return int(self._sealer.row_seals(task.scenario, [task.mock], self._row)[0])

    def _fill(self, record: Record, position: tuple[int, int]) -> None:
        for name, column in self._columns.items():
            field = column.field
            if not field.sealed:
                continue
            if len(record.methods) < len(self._methods):
                column.read(position)  # keeps the methods that an earlier job finished
            else:
                column.clear()
            if field.per_method:
                with np.errstate(over="ignore"):
                    for method, values in record.methods.items():
                        column.buffer[0, self._methods[method]] = values.get(name, field.fill)
            elif field.owner is None:
                column.buffer[0] = record.row.get(name, field.fill)
            elif field.owner in record.methods:
                column.buffer[0] = record.methods[field.owner].get(name, field.fill)

    def close(self) -> None:
        self._columns.clear()
        self._file.close()


def withdraw_rows(path: Path, run_started: float) -> None:
    """Unseal what a job wrote into a file that was copied over its own, where it would pass as sound."""
    with suppress(OSError, KeyError, ValueError, RuntimeError), _open_serial(path) as file:
        for row in map(tuple, np.argwhere(file["run_started"][:] == run_started)):
            for name in ("seal", "method_seal", "status"):
                file[name][row] = 0


def _open_serial(path: Path) -> h5py.File:
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(0)  # or rows would wait in HDF5's buffer, and die with the process
    access.set_file_locking(False, True)
    # HDF5_USE_FILE_LOCKING overrules that. Then no reader may keep this writer out, nor this writer a reader.
    try:
        file = h5py.File(h5py.h5f.open(bytes(path), h5py.h5f.ACC_RDWR, fapl=access))
    except BlockingIOError:
        return h5py.File(path.open("r+b", buffering=0), "r+")
    with suppress(OSError):
        fcntl.flock(file.id.get_vfd_handle(), fcntl.LOCK_UN)
    return file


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
        if self.lacks_rows():
            raise self._altered()

    def lacks_rows(self) -> bool:
        self._check_path()
        try:
            with open_results(self._path) as file:
                seals = file["seal"][:]
        except InputError:
            raise self._altered() from None
        return seals.shape != self._done.shape or not seals[self._done].all()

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
