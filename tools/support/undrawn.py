"""Spares the tests the rendering of figures that none looks at, which is half of a small cleaning.

It holds in pytest's process and in warm starts. A new interpreter, and so every MPI job, renders them all.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from matplotlib.figure import Figure

from hybrid_mpi.report import page

DRAWING = "HYBRID_MPI_TEST_DRAWING"
_rendered = page.figure_bytes


def install() -> None:
    page.figure_bytes = _figure_bytes


@contextmanager
def drawing() -> Iterator[None]:
    """Inside, a report holds its figures. Elsewhere they are built, but their images are empty."""
    with mock.patch.dict(os.environ, {DRAWING: "1"}):
        yield


def _figure_bytes(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    return _rendered(figure, kind, dpi) if kind != "svg" or DRAWING in os.environ else b""
