"""The one reader for tables. Maps, spectra and catalogues all come through it."""

import re
from pathlib import Path

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import ColumnSource
from hybrid_mpi.files.access import (
    decoding,
    file_format,
    option,
    parquet_parts,
    sha256,
    text_head,
    whole_text,
)
from hybrid_mpi.files.formats.arrays import ColumnTable, NpyTable, open_npz
from hybrid_mpi.files.formats.base import Table
from hybrid_mpi.files.formats.moc import moc_from_text, starts_like_moc
from hybrid_mpi.files.formats.text import TextTable
from hybrid_mpi.files.limits import MAX_FILE_NSIDE, MAX_TEXT_MOC_BYTES

_MANGLE = re.compile(r"\d+[ \t]+polygons?[ \t]*\n|polygon[ \t]+\d+[ \t]*\(")


def open_table(path: Path, *, hdu: str | int | None = None, key: str = "") -> Table:
    """Open a file of any format, or a Parquet folder, reading only its header where the format allows.

    Faults give the cause alone: use `files.access.reading` to add the file's name.
    """
    setting = option(key, "hdu")
    with decoding():
        if path.is_dir():
            return _open_folder(path)
        # The libraries are slow to import, so each is loaded for its own files only.
        match file_format(path):
            case "fits":
                return _open_fits(path, hdu, setting)
            case "parquet":
                from hybrid_mpi.files.formats.parquet import ParquetTable

                return ParquetTable(path)
            case "hdf5":
                from hybrid_mpi.files.formats.hdf5 import open_hdf5

                return open_hdf5(path, hdu, setting)
            case "xml":
                from hybrid_mpi.files.formats.votable import open_votable

                return open_votable(path, hdu, setting)
            case "npz":
                return open_npz(path, hdu, setting)
            case "npy":
                return NpyTable(path)
            case "text" if _MANGLE.match(text_head(path)):
                from hybrid_mpi.files.formats.mangle import MangleTable

                return MangleTable(path)
            case "text" if starts_like_moc(text_head(path)):
                return moc_from_text(whole_text(path, MAX_TEXT_MOC_BYTES, "a text MOC"))
            case "text":
                return TextTable(path)


def open_source(source: ColumnSource, key: str) -> Table:
    """The table of a source, whether it is a file or an array."""
    if source.array is None:
        return open_table(source.path, hdu=source.hdu, key=key)
    return ColumnTable(source.array.columns)


def source_digest(source: ColumnSource) -> str:
    return sha256(source.path) if source.array is None else source.array.sha256


def check_nside(nside: int) -> None:
    if nside > MAX_FILE_NSIDE:
        raise InputError(f"claims Nside {nside}, and the limit is {MAX_FILE_NSIDE}.")
    if nside < 1 or nside & (nside - 1):
        raise InputError(f"has Nside {nside}, which is not a power of 2.")


def _open_folder(path: Path) -> Table:
    if (path / "_coverage.parquet").exists():
        from hybrid_mpi.files.formats.healsparse import HealSparseTable

        return HealSparseTable(path, {})
    if not (parts := parquet_parts(path)):
        raise InputError("is a folder, not a file.")
    from hybrid_mpi.files.formats.parquet import ParquetFolder

    return ParquetFolder(path, parts)


def _open_fits(path: Path, hdu: str | int | None, setting: str) -> Table:
    from hybrid_mpi.files.formats.fits import extensions, open_fits

    found = []
    for extension in extensions(path):
        nside = extension.keywords.get("NSIDE")
        if isinstance(nside, int) and nside > MAX_FILE_NSIDE:
            check_nside(nside)  # before the walk goes on into data of that size
        found.append(extension)
    if found[0].keywords.get("PIXTYPE") == "HEALSPARSE":
        from hybrid_mpi.files.formats.healsparse import HealSparseTable

        if len(found) < 2:
            raise InputError("is truncated: it has a HealSparse coverage map but no values.")
        return HealSparseTable(path, found[0].keywords | found[1].keywords)
    table = open_fits(found, path, hdu, setting)
    if table.has("XCAPS") and table.has("CMCAPS"):
        raise InputError(
            "is a Mangle mask as a FITS table, which pymangle does not read. Give its .ply file."
        )
    return table
