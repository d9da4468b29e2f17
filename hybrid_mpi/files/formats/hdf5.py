"""HDF5 tables: one dataset, or a group whose datasets are the columns."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.arrays import ArrayTable
from hybrid_mpi.files.formats.base import Columns, Table, choose_part, listing
from hybrid_mpi.files.limits import CHUNK_VALUES


def open_hdf5(path: Path, part: str | int | None, setting: str) -> Table:
    with _opened(path) as file:
        if any("pandas_type" in node.attrs for node in file.values() if node is not None):
            raise InputError("is in pandas' own HDF5 layout, which holds pickles. Save it with `to_parquet`.")
        sparse = [name for name, x in file.items() if x is not None and "nside_sparse" in x.attrs]
        if sparse and (part is None or str(part).strip("/") in sparse):
            from hybrid_mpi.files.formats.healsparse import HealSparseTable

            group = str(part or choose_part(sparse, setting))
            return HealSparseTable(path, _attributes(file[group]), hdf5_group=group)
        if part is not None and str(part) not in file:
            raise InputError(f"has no {part!r}. Set {setting} to one of: {listing(_tables(file))}.")
        node = file[choose_part(_tables(file), setting) if part is None else str(part)]
        table: Table
        if isinstance(node, h5py.Group):
            table = _GroupTable(path, _columns(node), setting, file)
        elif node.ndim == 1 and not node.dtype.names:
            beside = {name: other for name, other in _columns(node.parent).items() if len(other) == len(node)}
            table = _GroupTable(path, beside, setting, file)
            table.preferred = node.name.rpartition("/")[2]
        else:
            table = _DatasetTable(path, node)
        holders = [file, node.parent, node]
        if isinstance(node, h5py.Group) and len(columns := _columns(node)) == 1:
            holders += columns.values()
        for holder in holders:
            table.header |= _attributes(holder)
    return table


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """The file, without a lock: some clusters' file systems, such as Cray's DVS, have none."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # HDF5_USE_FILE_LOCKING overrules that, but not for a file that Python opened
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)


def _readable(dataset: h5py.Dataset) -> h5py.Dataset:
    """The dataset, once the filters that it was compressed with are loaded."""
    pipeline = dataset.id.get_create_plist()
    for code, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 (importing it registers its filters)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"is compressed with the HDF5 filter {name.decode(errors='replace')[:20] or code}, which is "
                "not installed. Run `pip install hdf5plugin` (it is the extra hybrid_mpi[hdf5])."
            )
    return dataset


class _DatasetTable(ArrayTable):
    def __init__(self, path: Path, dataset: h5py.Dataset) -> None:
        super().__init__(dataset.shape, dataset.dtype)
        self._path, self._name = path, dataset.name

    def _slice(self, index: Any) -> np.ndarray:
        with _opened(self._path) as file:
            return _readable(file[self._name])[index]


class _GroupTable(Table):
    def __init__(self, path: Path, columns: dict[str, h5py.Dataset], setting: str, file: h5py.File) -> None:
        lengths = {len(dataset) for dataset in columns.values()}
        if len(lengths) != 1:
            raise InputError(f"has no table there. Set {setting} to one of: {listing(_tables(file))}.")
        super().__init__(list(columns), rows=lengths.pop())
        self._path = path
        arrays = _arrays_beside(columns)
        self.unlisted, self._locations = list(arrays), {name: node.name for name, node in arrays.items()}
        for name, dataset in zip(self.names, columns.values(), strict=True):
            self._locations[name] = dataset.name
            attributes = _attributes(dataset)
            self.units[name] = str(attributes.get("UNIT", attributes.get("UNITS", "")))

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        with _opened(self._path) as file:
            columns = {name: _readable(file[self._locations[name]]) for name in names}
            for start in range(0, self.rows or 0, CHUNK_VALUES):
                yield {name: column[start : start + CHUNK_VALUES] for name, column in columns.items()}


def _is_data(name: str, node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and node.ndim > 0 and "__table_column_meta__" not in name


def _columns(group: h5py.Group) -> dict[str, h5py.Dataset]:
    return {
        name: node
        for name, node in group.items()
        if _is_data(name, node) and node.ndim == 1 and not node.dtype.names
    }


def _arrays_beside(columns: dict[str, h5py.Dataset]) -> dict[str, h5py.Dataset]:
    """The datasets with several values for each row of two or more columns."""
    if len(columns) < 2:
        return {}
    first = next(iter(columns.values()))
    nodes = first.parent.items()
    return {name: x for name, x in nodes if _is_data(name, x) and x.ndim > 1 and len(x) == len(first)}


def _tables(file: h5py.File) -> list[str]:
    groups = [file["/"]]
    file.visititems(lambda _, node: groups.append(node) if isinstance(node, h5py.Group) else None)
    found = []
    for group in groups:
        columns = _columns(group)
        aligned = len({len(dataset) for dataset in columns.values()}) == 1
        if aligned:
            found.append(group.name)
            columns |= _arrays_beside(columns)
        found += [
            node.name
            for name, node in group.items()
            if _is_data(name, node) and not (aligned and name in columns)
        ]
    return found


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for name, value in node.attrs.items():
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, bytes | str | int | float):
            found[name.upper()] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found
