"""Opens a result file, live or finished, without MPI, and finds out which rows can be trusted."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import h5py
import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.quantities import Field
from hybrid_mpi.store.calibration import read_calibration
from hybrid_mpi.store.layout import (
    BOOKKEEPING,
    CONTENTS,
    FIRST_CONSTANTS,
    FIRST_MEASURED,
    FIRST_OWNERS,
    FORMAT,
    FORMAT_VERSION,
    KEPT_SEAL,
    Header,
    Layout,
    Sealer,
    State,
)


@contextmanager
def open_results(path: str | Path) -> Iterator[h5py.File]:
    """Open a result file for reading. Raise InputError unless it is whole and of a known format."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check the path.")
    stack = ExitStack()
    try:
        file = _open(path, stack)
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied.") from None
    except OSError as error:
        stack.close()
        cause = (
            "is cut short; copy it again" if "truncated" in str(error) else "is not a hybrid_mpi result file"
        )
        raise InputError(f"{path} {cause}.") from None
    with stack, file:
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError(f"{path} is an HDF5 file, but not a hybrid_mpi result file.")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, from a later release. Upgrade hybrid_mpi to read it."
            )
        try:
            layout = read_layout(file)
            for field in layout.fields:
                if file[field.name].shape != (*layout.rows, *layout.row_shape(field)):
                    raise KeyError(field.name)
        except (KeyError, OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{path} is damaged beyond its rows ({error}). Restore it or run anew."
            ) from None
        yield file


def _open(path: Path, stack: ExitStack) -> h5py.File:
    try:
        # A job's lock is the sidecar file; HDF5's own would turn readers away from a live run.
        return h5py.File(path, "r", locking=False)
    except BlockingIOError:  # HDF5_USE_FILE_LOCKING overrules that, but not for a file that Python opened
        return h5py.File(stack.enter_context(path.open("rb")), "r")
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, and HDF5 wants the same flags


def read_layout(file: h5py.File) -> Layout:
    """Read the layout that the file states, which may differ from what this release would measure."""
    if file.attrs["format_version"] == 1:
        constants = FIRST_CONSTANTS
        measured = [
            Field(
                name,
                file[name].attrs["long_name"],
                axes,
                file[name].dtype.str,
                owner=FIRST_OWNERS.get(name),
            )
            for name, axes in FIRST_MEASURED.items()
            if "estimator" not in axes or "estimator" in file
        ]
    else:
        contents = json.loads(file[CONTENTS][()])
        constants = {name: tuple(axes) for name, axes in contents["constants"].items()}
        measured = [Field(**entry | {"axes": tuple(entry["axes"])}) for entry in contents["measured"]]
    used = chain(("scenario", "mock", "method"), *(field.axes for field in measured), *constants.values())
    axes = {axis: file[axis] for axis in dict.fromkeys(used)}
    labels = {axis: tuple(x.asstr()[:]) if x.dtype.kind == "O" else x[:] for axis, x in axes.items()}
    bookkeeping = tuple(field for field in BOOKKEEPING if field.name != KEPT_SEAL or KEPT_SEAL in file)
    return Layout(labels, tuple(measured), constants, bookkeeping)


def read_provenance(file: h5py.File) -> dict:
    entries = file["provenance"].items()
    return {name: json.loads(dataset[()]) for name, dataset in entries if dataset.name != f"/{CONTENTS}"}


def read_header(file: h5py.File) -> Header:
    layout = read_layout(file)
    constants = {name: file[name][()] for name in layout.constants}
    return Header(layout, constants, dict(file.attrs), read_provenance(file), read_calibration(file))


@dataclass(frozen=True, eq=False)
class Audit:
    states: np.ndarray  # (scenario, mock) of State
    intact: np.ndarray  # (scenario, mock, method): that method's part is written and matches its seal
    kept: np.ndarray  # (scenario, mock): a failed row whose own numbers and sealed methods can be trusted

    def count(self, state: State) -> int:
        return int(np.count_nonzero(self.states == state))


def audit(file: h5py.File) -> Audit:
    """Check every seal, a block of rows at a time."""
    layout = read_layout(file)
    sealer = Sealer(layout)
    sealed = {field.name: file[field.name] for field in layout.fields if field.sealed}
    # In the reverse of the order of writing, so that a row being written is not taken for a damaged one.
    seal, method_seal, status = file["seal"][:], file["method_seal"][:], file["status"][:]
    states = np.where(status == State.FAILED, State.FAILED, State.PENDING).astype(np.int8)
    states[seal != 0] = State.DAMAGED
    intact, kept = np.zeros(method_seal.shape, bool), np.zeros(seal.shape, bool)
    kept_seal = file[KEPT_SEAL][:] if KEPT_SEAL in file else np.zeros_like(seal)
    for position, scenario in enumerate(layout.labels["scenario"]):
        for block in layout.mock_blocks():
            here = (position, block)
            if not method_seal[here].any():
                continue
            mocks = layout.labels["mock"][block].tolist()
            rows = {name: dataset[here] for name, dataset in sealed.items()} | {
                "method_seal": method_seal[here]
            }
            intact[here] = sealer.method_seals(scenario, mocks, rows) == method_seal[here]
            expected = sealer.row_seals(scenario, mocks, rows)
            kept[here] = (expected == kept_seal[here]) & (states[here] == State.FAILED)
            whole = (expected == seal[here]) & intact[here].all(axis=1)
            states[here][whole & (status[here] == State.DONE)] = State.DONE
    return Audit(states, intact, kept)
