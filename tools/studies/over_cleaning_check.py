"""Measure over-cleaning on one set of mocks, correct another with it, and draw what is left.

Usage: tools/env python -m tools.studies.over_cleaning_check [--mocks N] [--figure FILE.png]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.sky.over_cleaning import OverCleaning
from hybrid_mpi.workflows.loading import load_pipeline
from tools.support.reference_setup import BUILTIN, SCENARIOS, announce

CASES = (
    ("additive", "uncontaminated", "additive, all 14 templates; no systematics"),
    ("likelihood", "seven-both", "likelihood; seven templates, ε = β = 0.05"),
)
FALSE_ALARM = 0.01


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocks", type=int, default=400, help="in each of the two sets")
    parser.add_argument("--figure", type=Path)
    args = parser.parse_args()
    limit_threads(1)
    announce(BUILTIN)
    table = {
        "methods": [method for method, _, _ in CASES],
        "hybrid": {"n_sigma": 0},
        "scenarios": {"uncontaminated": {}, "seven-both": SCENARIOS["seven-both"]},
    }
    pipeline = load_pipeline(config_from_table(table))
    pipeline.calibrate()
    edges = pipeline.bandpowers.edges
    ell = (edges[:-1] + edges[1:] - 1) / 2
    limit = norm.isf(FALSE_ALARM / 2 / len(ell) / len(CASES))

    figure = Figure(figsize=(9, 5), layout="constrained")
    panels = figure.subplots(2, len(CASES), sharex=True, sharey="row", height_ratios=(2, 1))
    passed = True
    for (method, scenario, title), (top, bottom) in zip(CASES, panels.T, strict=True):
        records = [Experiment.of(pipeline).run(scenario, mock, [method]) for mock in range(2 * args.mocks)]
        cleaned = np.reshape([r.methods[method]["bandpower"] for r in records], (2, args.mocks, -1))
        reference = np.reshape([r.row["reference_bandpower"] for r in records], cleaned.shape)
        loss = OverCleaning.from_mocks(cleaned[0], reference[0])
        corrected, error = loss.correct(cleaned[1])
        before, after = (cleaned[1] - reference[1]).mean(axis=0), corrected - reference[1]
        sigma = np.hypot(loss.power_error, after.std(axis=0, ddof=1) / np.sqrt(args.mocks))
        pulls = after.mean(axis=0) / sigma
        passed &= np.abs(pulls).max() < limit
        print(
            f"{title}: removes {loss.fraction[0]:.1%} ± {loss.fraction_error[0]:.1%} of the first band. "
            f"Largest bias in {len(ell)} bands: {np.abs(before / sigma).max():.1f}σ before, "
            f"{np.abs(pulls).max():.1f}σ after (limit {limit:.1f}σ). "
            f"{np.mean(np.abs(after) < error):.0%} of bandpowers lie within the error."
        )
        percent = 100 / reference[1].mean(axis=0)
        top.plot(ell, before * percent, "s--", ms=4, color="C1", label="cleaned")
        top.errorbar(ell, after.mean(axis=0) * percent, sigma * percent, fmt="o", ms=4, label="corrected")
        top.set(title=title, xscale="log")
        bottom.axhspan(-2, 2, color="0.9")
        bottom.plot(ell, pulls, "o", ms=4)
        bottom.set(xlabel="multipole ℓ", ylim=(-4, 4))
        for panel in (top, bottom):
            panel.axhline(0, color="0.4", lw=0.8)
    panels[0, 0].set_ylabel("mean error of the bandpower (%)")
    panels[1, 0].set_ylabel("corrected (σ)")
    panels[0, 0].legend()
    if args.figure:
        figure.savefig(args.figure, dpi=100)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
