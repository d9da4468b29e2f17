"""Builds a result file, new or from the rows of others, and renames it so that a kill never leaves half."""

import errno
import json
import os
import shutil
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hybrid_mpi.common.console import Console, byte_size
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.safe_writing import exclusive, replacing
from hybrid_mpi.common.shell_names import SHELL, shell_folder
from hybrid_mpi.common.tasks import Outcome, Record, Task
from hybrid_mpi.store.calibration import write_calibration
from hybrid_mpi.store.compatibility import differences, joined_history, lacking, mended, package_changes
from hybrid_mpi.store.layout import CONTENTS, KEPT_SEAL, Header, Layout, State
from hybrid_mpi.store.reading import audit, open_results, read_header, read_layout
from hybrid_mpi.store.writing import RowWriter

BLOCK_BYTES = 1 << 20  # the usual stripe of a parallel file system


def draft_path(path: Path) -> Path:
    return path.with_name(path.name + ".draft")


def check_space(path: Path, header: Header) -> None:
    free = shutil.disk_usage(path.parent).free
    if header.file_bytes > free:
        copy = " for a larger copy" if path.exists() else ""
        raise InputError(
            f"{path} needs {byte_size(header.file_bytes)}{copy}, but its disk has {byte_size(free)} free. "
            "Free some space, write elsewhere, or lower mocks."
        )


class EmptySpan(NamedTuple):
    """The bytes of one dataset in a new file, and the value that stands for "not measured" there."""

    start: int
    size: int
    fill: bytes


WriteEmpty = Callable[[Path, Sequence[EmptySpan]], None]


def write_empty_rows(draft: Path, spans: Sequence[EmptySpan], share: tuple[int, int] = (0, 1)) -> None:
    """Write part I of N of the spans. Ranks that take a part each do not wait for one to write it all."""
    blocks = [
        (span, offset, min(step, span.size - offset))
        for span in spans
        for step in [BLOCK_BYTES // len(span.fill) * len(span.fill)]
        for offset in range(0, span.size, step)
    ]
    first, last = (len(blocks) * part // share[1] for part in (share[0], share[0] + 1))
    with draft.open("r+b") as file:
        for span, offset, size in blocks[first:last]:
            file.seek(span.start + offset)
            file.write(span.fill * (size // len(span.fill)))


def build_file(
    path: Path,
    header: Header,
    sources: Sequence[Path] = (),
    dropped: Collection[str] = (),
    empty: WriteEmpty = write_empty_rows,
) -> None:
    """Make `path`, which the caller has locked, from `header` and the rows of `sources` (itself too).

    The parts of the `dropped` methods are left to do. `empty` may have other ranks write the empty rows.
    """
    check_space(path, header)
    # Every rank waits for this, and a file without rows has nothing to lose in a power cut.
    with building(path, header.file_bytes), replacing(path, draft_path(path), synced=bool(sources)) as draft:
        _reserve(draft, header.file_bytes)
        with h5py.File(draft, "w", locking=False) as file:
            _lay_out(file, header)
            places = [(file[field.name].id, field.fill.tobytes()) for field in header.layout.fields]
            spans = [EmptySpan(x.get_offset(), x.get_storage_size(), fill) for x, fill in places]
        empty(draft, spans)
        taken = np.zeros(header.layout.rows, bool)
        for source in sources:
            with open_results(source) as old, h5py.File(draft, "r+", locking=False) as file:
                _copy_rows(old, file, header.layout, taken, dropped)


@contextmanager
def building(path: Path, size: int | None = None) -> Iterator[None]:
    """Explain a failure to write the file, which needs `size` bytes."""
    try:
        yield
    except RunError:
        raise
    except (OSError, RuntimeError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        needs = f"It needs {byte_size(size)}; check" if size else "Please check"
        raise RunError(
            f"{path} could not be written: {cause}. {needs} free space and quota, then run the same "
            "command. No finished row is lost."
        ) from error


def _reserve(draft: Path, size: int) -> None:
    """Meet a quota here: HDF5 cannot close a file cleanly once a write has failed."""
    with draft.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
    draft.unlink()  # ext4 flushes a file that was truncated as soon as it is closed


def _lay_out(file: h5py.File, header: Header) -> None:
    layout = header.layout
    file.attrs.update(header.attributes, format_version=layout.format_version)
    if layout.format_version > 1:
        keys = ("name", "description", "axes", "dtype", "owner")
        measured = [{key: getattr(field, key) for key in keys} for field in layout.measured]
        file[CONTENTS] = json.dumps({"measured": measured, "constants": layout.constants}, ensure_ascii=False)
    for name, value in header.provenance.items():
        file[f"provenance/{name}"] = json.dumps(value, ensure_ascii=False, indent=1)
    for axis, labels in layout.labels.items():
        dtype = h5py.string_dtype() if isinstance(labels, tuple) else None
        file.create_dataset(axis, data=np.array(labels, dtype), dtype=dtype).make_scale(
            axis.rpartition("/")[2]
        )

    def attach(dataset: h5py.Dataset, axes: Sequence[str]) -> None:
        for dimension, axis in zip(dataset.dims, axes, strict=True):
            dimension.attach_scale(file[axis])

    for name, axes in layout.constants.items():
        attach(file.create_dataset(name, data=header.constants[name]), axes)
    write_calibration(file, header.calibration)
    for field in layout.fields:
        # Contiguous, and allocated now: writing a row then changes no metadata.
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        dataset = file.create_dataset(
            field.name,
            (*layout.rows, *layout.row_shape(field)),
            field.dtype,
            fillvalue=field.fill if field.fill.dtype.kind == "f" else None,
            fill_time="never",
            dcpl=properties,
        )
        dataset.attrs["long_name"] = field.description
        attach(dataset, ("scenario", "mock", *field.axes))
    stored = (State.PENDING, State.DONE, State.FAILED)
    file["status"].attrs.update(flag_values=np.array(stored, np.int8), flag_meanings=_meanings(stored))
    for folder in map(shell_folder, layout.labels[SHELL]) if SHELL in layout.labels else [""]:
        flags = file[f"{folder}flags"]
        flags.attrs.update(flag_masks=np.array(list(Flag), np.uint32), flag_meanings=_meanings(Flag))


def _meanings(members: Any) -> str:
    return " ".join(member.name.lower() for member in members)


def _copy_rows(
    old: h5py.File, new: h5py.File, layout: Layout, taken: np.ndarray, dropped: Collection[str]
) -> None:
    """Copy by label the rows that are not `taken`, and mark the finished ones as taken."""
    source = read_layout(old)
    found = audit(old)
    kept = [position for position, name in enumerate(source.labels["method"]) if name not in dropped]
    methods = [layout.labels["method"].index(source.labels["method"][position]) for position in kept]
    grown = len(methods) < len(layout.labels["method"])
    mocks = np.searchsorted(layout.labels["mock"], source.labels["mock"])
    # A quantity that the old file lacks stays empty, which leaves the seals as they are.
    datasets = [
        (field, old[field.name], new[field.name])
        for field in layout.fields
        if field.name in old and field.owner not in dropped
    ]
    for position, name in enumerate(source.labels["scenario"]):
        scenario = layout.labels["scenario"].index(name)
        touched = (found.states[position] != State.PENDING) | found.intact[position].any(axis=1)
        for block in source.mock_blocks():
            wanted = touched[block] & ~taken[scenario, mocks[block]]
            if not wanted.any():
                continue
            targets = mocks[block][wanted]
            for field, reader, writer in datasets:
                if grown and field.name in ("seal", KEPT_SEAL, "status", "cause"):
                    continue  # pending again; the method seals keep what is done
                values = reader[position, block][wanted]
                if field.per_method:
                    wider = np.full((len(values), *layout.row_shape(field)), field.fill)
                    wider[:, methods] = values[:, kept]
                    values = wider
                writer[scenario, _as_slice(targets)] = values
            taken[scenario, targets] = found.states[position, block][wanted] == State.DONE


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """Turn indices into a slice where they allow it. h5py is far quicker with a slice than with a list."""
    steps = np.unique(np.diff(indices))
    if len(steps) > 1:
        return indices
    return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0]) if len(steps) else 1)


def extract_shell(source: Path, shell: str, path: Path, header: Header) -> None:
    """Write one shell of the finished file `source` as a file of its own, which `header` describes."""
    build_file(path, header)
    layout, folder = header.layout, shell_folder(shell)
    methods = layout.labels["method"]
    with open_results(source) as old:
        rows = {field.name: old[folder + field.name][:] for field in layout.measured}
        ran = {name: old[name][:] for name in ("rank", "seconds", "finished", "run_started")}
    with closing(RowWriter(path, ran["run_started"].max())) as writer:
        for row in np.ndindex(layout.rows):
            own = {name: values[row] for name, values in rows.items()}
            per_method = [field.name for field in layout.measured if field.per_method]
            parts = {name: own | {key: own[key][at] for key in per_method} for at, name in enumerate(methods)}
            task = Task(
                (row[0], row[1]), layout.labels["scenario"][row[0]], layout.labels["mock"][row[1]], methods
            )
            rank, seconds, finished = (ran[name][row] for name in ("rank", "seconds", "finished"))
            writer.write(Outcome(task, rank, seconds, finished, Record(own, parts)))


def merge_files(sources: Sequence[Path], output: Path, console: Console, *, overwrite: bool = False) -> None:
    """Write the file that one run would have. Mocks that no source holds are left pending."""
    output = output.resolve()
    if output in {source.resolve() for source in sources}:
        raise InputError(f"{output} is one of the files to merge. Choose another -o.")
    header = _joint_header(sources, console)
    with exclusive(output, console.warn):
        if output.exists() and not overwrite:
            raise InputError(f"{output} exists. Choose another -o, or replace it with --overwrite.")
        if output.is_dir():
            raise InputError(f"{output} is a folder. Give -o the name of a file.")
        build_file(output, header, sources)


def _joint_header(sources: Sequence[Path], console: Console) -> Header:
    with open_results(sources[0]) as file:
        joint = read_header(file)
    mocks = joint.provenance["config"]["mocks"]
    for source in sources[1:]:
        with open_results(source) as file:
            header = read_header(file)
        faults = differences(joint, header, (str(sources[0]), str(source)))
        faults += [f"{source} lacks {item}" for item in lacking(joint, header)]
        faults += [f"{sources[0]} lacks {item}" for item in lacking(header, joint)]
        if faults:
            raise InputError(
                f"{sources[0]} and {source} do not belong together:"
                + "".join(f"\n  - {fault}" for fault in faults)
            )
        for name in (*mended(joint, header), *mended(header, joint)):
            console.warn(
                f"{sources[0]} and {source} hold two versions of {name}; one mends faults of the other."
            )
        mocks = max(mocks, header.provenance["config"]["mocks"])
        joint = replace(
            joint,
            layout=joint.layout.joined(header.layout),
            provenance={**joint.provenance, **joined_history(joint.provenance, header.provenance)},
        )
    if changes := package_changes(joint.provenance, joint.provenance):
        console.warn(f"The files were made with different packages: {changes}")
    return joint.with_mocks(np.arange(mocks))
