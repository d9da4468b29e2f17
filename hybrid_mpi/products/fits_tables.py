"""FITS tables that are written a block of rows at a time, so that none is ever held whole."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from hybrid_mpi import __version__
from hybrid_mpi.files.formats.fits import BLOCK

CREATOR = f"hybrid_mpi {__version__}"
PIXEL = "PIXEL"


@contextmanager
def table_file(
    path: Path, name: str, columns: Sequence[str], cards: Sequence[tuple[Any, ...]]
) -> Iterator[Callable[[Mapping[str, np.ndarray]], None]]:
    """Gives a function that appends rows to the extension `name`. All columns but PIXEL hold floats."""
    dtype = np.dtype([(column, ">i8" if column == PIXEL else ">f8") for column in columns])
    header = fits.BinTableHDU(np.zeros(0, dtype), name=name).header
    header.extend([("CREATOR", CREATOR), *cards])
    with path.open("wb") as stream:
        stream.write(fits.PrimaryHDU().header.tostring().encode())
        start = stream.tell()
        stream.write(header.tostring().encode())

        def append(values: Mapping[str, np.ndarray]) -> None:
            rows = np.empty(len(values[columns[0]]), dtype)
            for column in columns:
                rows[column] = values[column]
            stream.write(rows.data)
            header["NAXIS2"] += len(rows)

        yield append
        stream.write(bytes(-stream.tell() % BLOCK))
        stream.seek(start)
        stream.write(header.tostring().encode())
