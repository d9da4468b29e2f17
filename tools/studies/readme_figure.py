"""Draw docs/figures/before-after.png: an observed map of the reference data, before and after cleaning.

tools/env python -m tools.studies.readme_figure
"""

import tempfile

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import hybrid_mpi
from tools.support.reference_setup import DATA, ROOT

SURVEY = DATA / "real" / "wisc-33.fits"
SMOOTHING = np.radians(4)
LIMIT = 0.3


def main() -> None:
    sky = {name: {"path": SURVEY, "column": name} for name in ("counts", "mask")}
    config = {"sky": {"nside": 64, **sky}, "templates": {"all": {"path": SURVEY, "columns": "*"}}}
    with tempfile.TemporaryDirectory() as folder:
        hybrid_mpi.clean(config, folder, weights_only=True)
        coverage = hp.read_map(f"{folder}/mask.fits")
        cleaned = hp.read_map(f"{folder}/corrected.fits", field=["COUNTS"])
    inside = coverage > 0
    area = hp.smoothing(coverage, fwhm=SMOOTHING)
    figure = plt.figure(figsize=(9, 3.1))
    panels = {"Observed": hp.read_map(SURVEY, field=["counts"]), "Cleaned": cleaned}
    for panel, (title, counts) in enumerate(panels.items(), 1):
        mean = counts[inside].sum() / coverage.sum()
        smooth = hp.smoothing(np.where(inside, counts, 0), fwhm=SMOOTHING)
        delta = np.where(inside, smooth / (mean * area) - 1, hp.UNSEEN)
        style = {"min": -LIMIT, "max": LIMIT, "cmap": "RdBu_r", "badcolor": "0.85", "unit": "overdensity"}
        hp.mollview(delta, sub=(1, 2, panel), title=title, **style)
    figure.savefig(ROOT / "docs" / "figures" / "before-after.png", dpi=110)


if __name__ == "__main__":
    main()
