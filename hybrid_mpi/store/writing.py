"""Writes rows into a finished layout, through `mpio` or serially. It never changes the file's metadata."""

import fcntl
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.quantities import Field
from hybrid_mpi.common.tasks import Outcome, Record, Task
from hybrid_mpi.store.layout import CAUSE_BYTES, KEPT_SEAL, Layout, State
from hybrid_mpi.store.reading import read_layout
from hybrid_mpi.store.seals import Sealer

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
    """With `comm`, opening and closing are collective.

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
        """When this returns, the row is with the operating system and survives the death of any process."""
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
