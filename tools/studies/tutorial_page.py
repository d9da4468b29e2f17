"""Runs the tutorial, redraws its pictures, and brings the output that it quotes up to date.

tools/env python -m tools.studies.tutorial_page
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import healpy as hp
import numpy as np
from matplotlib.figure import Figure

from hybrid_mpi.report.cleaning import figures
from hybrid_mpi.report.page import figure_bytes, write_file
from hybrid_mpi.report.sky_map import SkyView
from hybrid_mpi.report.style import figure_style
from tools.support.tutorial import BLOCK, PAGE, walk_through

DPI = 110


def pictures(folder: Path) -> Iterator[tuple[str, Figure]]:
    """Some of the report's, from the output of `clean` in `folder`."""
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    coverage = hp.read_map(folder / "mask.fits")
    pixels = np.flatnonzero(coverage > 0)
    divisor, added = hp.read_map(folder / "weights.fits", field=["MULTIPLICATIVE", "ADDITIVE"])[:, pixels]
    added = added / (summary["mean_count"]["value"] * coverage[pixels])
    view = SkyView(hp.get_nside(coverage), pixels, summary["footprint"]["frame"])
    yield (
        "additive",
        view.figure(added, "Additive correction", "subtracted, over $\\bar n$", centre=0, width=6),
    )
    yield "multiplicative", view.figure(divisor, "Multiplicative correction", "divisor", centre=1, width=6)
    for name in ("stars", "fwhmg"):
        yield name, figures.trend(name, summary["templates"][name])
    yield "spectra", figures.spectra(summary)
    yield "forecast", figures.forecast(summary)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(walk_through(Path(folder)).outputs)
        with figure_style():
            for name, figure in pictures(Path(folder) / "cleaned"):
                write_file(PAGE.parent / "figures" / f"tutorial-{name}.png", figure_bytes(figure, "png", DPI))
    page = BLOCK.sub(
        lambda block: f"```text\n{next(outputs)[1].lstrip()}```" if block[1] == "text" else block[0],
        PAGE.read_text("utf-8"),
    )
    PAGE.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
