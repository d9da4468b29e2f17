"""Files as bytes: finding, opening, recognising and hashing them, and naming them in faults."""

import bz2
import gzip
import hashlib
import lzma
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal, cast

from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.common.text import decode_text
from hybrid_mpi.config.sources import is_pattern, matching_files, natural_order
from hybrid_mpi.files import hats
from hybrid_mpi.files.limits import CHUNK_VALUES

Format = Literal["fits", "npy", "npz", "parquet", "hdf5", "xml", "text"]

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_MAGIC: dict[bytes, Format] = {
    b"SIMPLE  =": "fits",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PAR1": "parquet",
    _HDF5_MAGIC: "hdf5",
}
_NOT_DATA = {
    (b"version https://git-lfs",): "is a Git LFS pointer, not the data. Fetch the data with `git lfs pull`.",
    (b"/annex/objects/",): "is a git-annex pointer, not the data. Fetch the data with `git annex get`.",
    (b"<!doctype html", b"<html"): "is a web page, not the data. Download the raw file.",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "is a Python pickle, which is never loaded because it can run code. Save it as FITS or plain .npy."
    ),
}
_EXTENSION = re.compile(
    r"(\.(fits?|fts|hsp?|hpx|npy|npz|h5|hdf5?|parquet|parq|pq|csv|tsv|ecsv|dat|txt|xml|vot|ply|pol))+(\.(fz|gz|bz2|xz))*$",
    re.IGNORECASE,
)
_PROSE = re.compile(r"readme|licen[cs]e|.*sums?\b", re.IGNORECASE)


def option(key: str, name: str) -> str:
    """How the user spells the setting `name` of the input `key`; an empty key is a command's own input."""
    if key and not key.startswith("--"):
        return f"{key}.{name}"
    return f"{key or '-'}-{name.replace('_', '-')}"


@contextmanager
def reading(key: str, path: Path | str) -> Iterator[None]:
    """Put the config key and the file in front of every fault raised inside."""
    prefix = f"{key}: {path}" if key else str(path)
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{prefix}: {fault}" for fault in error.args)) from error
    except MemoryError as error:
        raise InputError(f"{prefix}: is too large for the memory available. {error}") from error


@contextmanager
def decoding() -> Iterator[None]:
    """Turn a file library's failure into a fault. On damaged bytes they raise errors of every type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError("cannot be read: permission denied.") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"is damaged or truncated ({type(error).__name__}: {detail}).") from error


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, decompressed on the fly if need be."""
    with path.open("rb") as stream:
        magic = stream.read(6)
    if magic.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if magic.startswith(b"BZh") and magic[3:4].isdigit():
        return bz2.open(path)
    if magic == b"\xfd7zXZ\x00":
        return lzma.open(path)
    return path.open("rb")


def is_compressed(stream: IO[bytes]) -> bool:
    return isinstance(stream, gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile)


def file_format(path: Path) -> Format:
    """The format, from the content: extensions are unreliable."""
    _require_file(path)
    with open_bytes(path) as stream:
        head = stream.read(4096)
        compressed = is_compressed(stream)
    if not head:
        raise InputError("is empty.")
    for starts, cause in _NOT_DATA.items():
        if head.lstrip().lower().startswith(starts):
            raise InputError(cause)
    for magic, name in _MAGIC.items():
        if head.startswith(magic):
            if compressed and name != "fits":
                raise InputError(f"is a compressed {name} file. Decompress it first.")
            return name
    # HDF5 allows a block of other data in front.
    if any(head.startswith(_HDF5_MAGIC, start) for start in (512, 1024, 2048)):
        return "hdf5"
    return "xml" if text_head(path).lower().startswith(("<?xml", "<votable", "<!--", "<!doctype")) else "text"


def text_blocks(path: Path, size: int = CHUNK_VALUES) -> Iterator[str]:
    """The file's text, in blocks of at least `size` bytes."""
    with open_bytes(path) as stream:
        yield from decode_text(iter(lambda: stream.read(size) + stream.readline(CHUNK_VALUES), b""))


def text_head(path: Path, size: int = 2**16) -> str:
    """The text in the first `size` bytes, from its first visible character."""
    return next(text_blocks(path, size), "").lstrip("\ufeff \t\n").rstrip("\x1a")


def whole_text(path: Path, limit: int, what: str) -> str:
    """The text of a file that cannot be streamed. `what` names its kind if it has over `limit` bytes."""
    with open_bytes(path) as stream:
        if stream.seek(limit) == limit and stream.read(1):
            raise InputError(f"is past the limit of {limit:,} bytes for {what}. Save it as FITS.")
    return text_head(path, limit)


def _require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError("is a folder, not a file.")
    if path.is_symlink() and not path.exists():
        raise InputError(f"is a link to {path.readlink()}, which does not exist.")
    if not path.exists():
        siblings = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggest(path.name, siblings)
        if is_pattern(path):
            raise InputError("matches no file.")
        raise InputError("does not exist." + (f" {hint}" if hint.startswith("Did") else ""))
    if not path.is_file():
        raise InputError("is a pipe or a device. Save the data to a file first.")


def sha256(path: Path) -> str:
    if path.is_dir():
        parts = [(part.parent.relative_to(path).as_posix(), sha256(part)) for part in parquet_parts(path)]
        return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()
    with decoding(), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def stem(path: Path) -> str:
    """The name without the extensions of its format."""
    return _EXTENSION.sub("", path.name) or path.name


def parquet_parts(folder: Path) -> list[Path]:
    """The Parquet files at any depth, but of a HATS collection only those of its main catalogue.

    As in pyarrow, names that start with a dot or an underscore are passed over.
    """
    hats.refuse_supplement(hats.properties(folder))
    parts = []
    for parent, folders, names in os.walk(folder, onerror=_unreadable, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._"]
        if (with_rows := hats.folders_with_rows(Path(parent), folders)) is not None:
            folders[:] = with_rows
            continue
        parts += [path for name in names if name[0] not in "._" and _is_parquet(path := Path(parent, name))]
    return sorted(parts, key=natural_order)


def is_dataset(folder: Path) -> bool:
    """Whether the folder is one Parquet table, and not a collection of tables."""
    names = [entry.name for entry in folder.iterdir()]
    marked = any("=" in name or name.endswith("_metadata") or name.startswith("part") for name in names)
    marked |= folder.suffix.lower() in (".parquet", ".parq", ".pq") or bool(hats.properties(folder))
    return marked and bool(parquet_parts(folder))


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
