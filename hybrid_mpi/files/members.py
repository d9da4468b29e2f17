"""The files that a folder or a pattern stands for."""

import os
import re
from pathlib import Path

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.paths import matching_files, natural_order

_EXTENSION = re.compile(
    r"(\.(fits?|fts|hsp?|hpx|npy|npz|h5|hdf5?|parquet|parq|pq|csv|tsv|ecsv|dat|txt|xml|vot))+(\.(fz|gz|bz2|xz))*$",
    re.IGNORECASE,
)
_PROSE = re.compile(r"readme|licen[cs]e|.*sums?\b", re.IGNORECASE)


def stem(path: Path) -> str:
    """The name without the extensions of its format."""
    return _EXTENSION.sub("", path.name) or path.name


def parquet_parts(folder: Path) -> list[Path]:
    """At any depth. As in pyarrow, names that start with a dot or an underscore are passed over."""
    parts = []
    for parent, folders, names in os.walk(folder, onerror=_unreadable, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._"]
        parts += [path for name in names if name[0] not in "._" and _is_parquet(path := Path(parent, name))]
    return sorted(parts, key=natural_order)


def is_dataset(folder: Path) -> bool:
    """Whether the folder is one Parquet table, and not a collection of tables."""
    names = [entry.name for entry in folder.iterdir()]
    marked = any("=" in name or name.endswith("_metadata") or name.startswith("part") for name in names)
    return (marked or folder.suffix.lower() in (".parquet", ".parq", ".pq")) and bool(parquet_parts(folder))


def data_files(path: Path) -> list[Path]:
    """The tables in a folder, or those that match a pattern; else the path itself."""
    if not path.is_dir():
        return matching_files(path)
    try:
        found = [x for x in path.iterdir() if _EXTENSION.search(x.name) and x.name[0] not in "._"]
    except OSError as error:
        _unreadable(error)
    if not (found := [entry for entry in found if not _PROSE.match(entry.name)]):
        raise InputError("is a folder without a table or a map in it. Name the files themselves.")
    return sorted(found, key=natural_order)


def _is_parquet(path: Path) -> bool:
    if path.suffix or not path.is_file():
        return path.suffix.lower() in (".parquet", ".parq", ".pq")
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _unreadable(error: OSError) -> None:
    raise InputError(f"cannot be read: {error.filename}: {error.strerror}.")
