"""FITS tables that match a catalogue's files row for row, written a chunk at a time."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from hybrid_mpi.files.access import stem
from hybrid_mpi.files.formats.fits import BLOCK
from hybrid_mpi.products.map_files import CREATOR

_LONGEST_TAG = 200  # bytes


def names_for(base: str, files: Sequence[Path]) -> list[str]:
    """BASE.fits for one file; else BASE_STEM.fits, with its folders or its number where stems repeat."""
    if len(files) == 1:
        return [f"{base}.fits"]
    root = os.path.commonpath([file.absolute().parent for file in files])
    nested = ["_".join([*file.absolute().parent.relative_to(root).parts, stem(file)]) for file in files]
    numbered = [f"{at}_{stem(file)[:40]}" for at, file in enumerate(files, 1)]
    for tags in ([stem(file) for file in files], nested, numbered):
        tags = [re.sub(r"[^\w=.+-]", "_", tag) for tag in tags]
        if (
            len({tag.casefold() for tag in tags}) == len(tags)
            and max(len(x.encode()) for x in tags) <= _LONGEST_TAG
        ):
            break
    return [f"{base}_{tag}.fits" for tag in tags]


@contextmanager
def row_file(
    path: Path, columns: Sequence[str], cards: Mapping[str, Any]
) -> Iterator[Callable[[Mapping[str, np.ndarray]], None]]:
    """Gives a function that appends rows. The first column holds integers, and the others floats."""
    dtype = np.dtype([(name, ">f8" if at else ">i8") for at, name in enumerate(columns)])
    header = fits.BinTableHDU(np.zeros(0, dtype), name="WEIGHTS").header
    header.update(CREATOR=CREATOR, **cards)
    with path.open("wb") as stream:
        stream.write(fits.PrimaryHDU().header.tostring().encode())
        start = stream.tell()
        stream.write(header.tostring().encode())

        def append(values: Mapping[str, np.ndarray]) -> None:
            rows = np.empty(len(values[columns[0]]), dtype)
            for name in columns:
                rows[name] = values[name]
            stream.write(rows.data)
            header["NAXIS2"] += len(rows)

        yield append
        stream.write(bytes(-stream.tell() % BLOCK))
        stream.seek(start)
        stream.write(header.tostring().encode())
