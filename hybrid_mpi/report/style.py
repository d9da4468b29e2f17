"""One look for every figure: sized for a journal's column, and readable without telling colours apart."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

COLUMN_INCHES = 3.5
LABEL_CHARACTERS = 40
LEGEND_COLUMNS = 2

# The palette of Okabe and Ito, less its yellow.
BLACK, GREY, ORANGE, SKY, GREEN, BLUE, VERMILION, PURPLE = (
    "#000000", "#767676", "#E69F00", "#56B4E9", "#009E73", "#0072B2", "#D55E00", "#CC79A7",
)  # fmt: skip
_METHODS = {
    "none": (VERMILION, (0, (1, 1)), "x"),
    "additive": (ORANGE, (0, (4, 1.5)), "s"),
    "multiplicative": (GREEN, (0, (5, 1.2, 1, 1.2)), "^"),
    "hybrid": (BLUE, "-", "o"),
    "adaptive": (BLACK, (0, (8, 1.2)), "D"),
    "oracle": (GREY, (0, (1, 2.2)), "*"),
    "deprojection": (PURPLE, (0, (2, 1)), "v"),
    "isd": (SKY, (0, (4, 1, 1, 1, 1, 1)), "P"),
    # From here on the colours are Paul Tol's.
    "enet": ("#882255", (0, (6, 3)), "<"),
    "likelihood": ("#999933", (0, (6, 1, 3, 1)), "X"),
    "forest": ("#332288", (0, (3, 1, 3, 1, 1, 1)), ">"),
    "network": ("#DDCC77", (0, (2, 2, 6, 2)), "H"),
    "flexible": ("#117733", (0, (14, 1, 2, 1)), "d"),
}
_OTHER_COLOURS = ("#AA4499", "#44AA99", "#663333", "#CC6677")
_OTHER_DASHES = ((12, 2), (3, 3), (8, 1, 1, 1, 1, 1))
_OTHER_MARKERS = "ph8+1"

_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "legend.columnspacing": 1.0,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=[BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY]),
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "image.cmap": "cividis",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "hybrid_mpi",
}


@contextmanager
def figure_style() -> Iterator[None]:
    """Apply our style to the figures made and saved inside.

    It overrules the user's matplotlibrc, and leaves it untouched.
    """
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # captions show such names properly
        yield


def new_figure(width: float = COLUMN_INCHES, height: float = 2.8) -> tuple[Figure, Axes]:
    """Make a figure of one panel without pyplot, so that it needs no display and no closing."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.add_subplot()


def method_style(method: str, methods: Sequence[str] = (), *, marker: bool = False) -> dict[str, Any]:
    """Return the keywords that `plot` needs for a method's line or marker.

    A method without a style of its own gets one by its place in `methods`.
    """
    if method in _METHODS:
        colour, dashes, symbol = _METHODS[method]
    else:
        place = [name for name in (*methods, method) if name not in _METHODS].index(method)
        colour = _OTHER_COLOURS[place % len(_OTHER_COLOURS)]
        dashes = (0, _OTHER_DASHES[place % len(_OTHER_DASHES)])
        symbol = _OTHER_MARKERS[place % len(_OTHER_MARKERS)]
    look = {"marker": symbol, "linestyle": "none"} if marker else {"linestyle": dashes}
    return {"color": colour, "label": literal(method, 22), **look}


def literal(text: str, limit: int = LABEL_CHARACTERS) -> str:
    """Make a label of a user's name.

    It is shortened, never read as mathtext, and never hidden from a legend.
    """
    if len(text) > limit:
        text = text[: limit // 2] + "…" + text[limit // 2 + 1 - limit :]
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def add_legend(figure: Figure) -> None:
    """Add the legend below the panel, where it hides no data."""
    figure.legend(loc="outside lower center", ncols=LEGEND_COLUMNS)


def legend_height(entries: int) -> float:
    """Return the inches that `add_legend` needs below a figure."""
    return 0.17 * math.ceil(entries / LEGEND_COLUMNS)
