"""Time a fit of ten simulated shells on one core: the theory, the sampling, and the page."""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hybrid_mpi.analysis.inference.model import BandpowerModel, parameter_groups
from hybrid_mpi.analysis.inference.posterior import describe, fit_parameters
from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.report.fit import write_fit
from hybrid_mpi.sky.theory import TermSpectra
from tools.support.whole_sky import gaussian_shell, whole_sky_inputs

NOISE, F_NL = 1e-6, 30.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shells", type=int, default=10)
    parser.add_argument("--nside", type=int, default=128)
    parser.add_argument("-o", "--output", type=Path, help="keep the page in this folder")
    args = parser.parse_args()
    limit_threads(1)
    shells = {f"z{at}": gaussian_shell(0.4 + 0.1 * at, 0.05, 1.5, 0.6) for at in range(args.shells)}
    clock = [time.process_time()]
    terms = TermSpectra(shells, 3 * args.nside - 1, ["kappa"], **Cosmology().model_dump())
    clock.append(time.process_time())
    bias, edges = 1.4 + 0.1 * np.arange(args.shells), np.arange(2, 2 * args.nside + 2, 10)
    truth = terms.spectra(terms.weights(bias, F_NL))
    inputs = whole_sky_inputs(terms, truth, NOISE, edges, np.random.default_rng(0))
    free = [name for group in parameter_groups(terms.shells, ["kappa"]).values() for name in group]
    clock.append(time.process_time())
    found = fit_parameters(BandpowerModel(inputs, terms, free), seed=0)
    summary = found.summary()
    clock.append(time.process_time())
    with TemporaryDirectory() as folder:
        write_fit(args.output or Path(folder), found, summary)
    theory, _, sampling, page = np.diff([*clock, time.process_time()])
    pulls = [
        (own["value"] - true) / own["error"]
        for own, true in zip(summary["parameters"].values(), [*bias, F_NL, 1], strict=True)
    ]
    print(f"{len(free)} parameters, {inputs.values.size} bandpowers, {len(found.samples)} samples")
    print(f"{describe(summary)}; largest miss {np.abs(pulls).max():.1f}σ; converged: {found.converged}")
    print(f"CPU seconds: theory {theory:.1f}, best fit and sampling {sampling:.1f}, page {page:.1f}")


if __name__ == "__main__":
    main()
