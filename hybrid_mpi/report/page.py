"""Self-contained HTML pages: escaped text, one style sheet, figures inside the file."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from hybrid_mpi import __version__
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.safe_writing import replacing

_NO_DATES = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}, "png": {}}


def figure_bytes(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    """Render the figure as "svg", "pdf" or "png". The same figure always gives the same bytes."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=_NO_DATES[kind])
    figure.set_layout_engine("none")  # the layout is half the work, and a second format can keep it
    return buffer.getvalue()


def embed(figure: Figure) -> str:
    """Encode the figure as the `src` of an HTML image."""
    return "data:image/svg+xml;base64," + base64.b64encode(figure_bytes(figure, "svg", dpi=200)).decode()


def render(package: str, template: str, **context: Any) -> str:
    """Fill in the `template` that lies in `package`. It may extend base.html and import macros.html."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(
            [jinja2.PackageLoader(name, "") for name in (package, "hybrid_mpi.report")]
        ),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(version=__version__, **context)


def write_file(path: Path, content: bytes) -> None:
    """Write the file whole, or not at all."""
    try:
        with replacing(path) as draft:
            draft.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
