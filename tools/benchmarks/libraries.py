"""CPU time of a lognormal mock beside GLASS, and of masked bandpowers beside NaMaster, on one thread.

Set-up (the Gaussian spectrum, the coupling matrix) is left out on both sides.
"""

import sys

import numpy as np

from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.workflows.loading import load_pipeline
from tools.benchmarks.task import cpu_seconds
from tools.support.reference_setup import announce, reference_survey

REPEATS = 60


def main() -> None:
    limit_threads(1)
    try:
        import glass
        import pymaster
    except ImportError as error:
        sys.exit(f"This benchmark needs {error.name}. tools/env installs it if it has conda or micromamba.")
    announce()

    pipeline = load_pipeline(config_from_table(reference_survey() | {"scenarios": {"clean": {}}}))
    footprint, rng = pipeline.survey.footprint, np.random.default_rng(1)
    fields = [glass.grf.Lognormal()]
    gaussian = [pipeline.field.gaussian]

    def glass_mock() -> np.ndarray:
        return next(glass.generate(fields, gaussian, footprint.nside, rng=rng))[footprint.pixels]

    density = footprint.centre(pipeline.sky(0))
    mask, full = footprint.expand(footprint.coverage), footprint.expand(density)
    edges = np.append(np.arange(2, footprint.lmax + 1, 10), footprint.lmax + 1)
    bins = pymaster.NmtBin.from_edges(edges[:-1], edges[1:])
    masked = pymaster.NmtField(mask, None, spin=0, n_iter_mask=0)
    workspace = pymaster.NmtWorkspace.from_fields(masked, masked, bins)

    def namaster_bandpowers() -> np.ndarray:
        field = pymaster.NmtField(mask, [full], n_iter=0, lite=True)
        return workspace.decouple_cell(pymaster.compute_coupled_cell(field, field))[0]

    def our_bandpowers() -> np.ndarray:
        spectra = pipeline.spectra  # in its steps, since a call would remember the map
        return pipeline.bandpowers(spectra.transforms.power(spectra.contrast_alm(density)))

    pairs = {
        "mock, GLASS": (glass_mock, lambda: pipeline.field.draw(rng)),
        "bandpowers, NaMaster": (namaster_bandpowers, our_bandpowers),
    }
    for name, pair in pairs.items():
        theirs, ours = np.median([[cpu_seconds(action) for action in pair] for _ in range(REPEATS)], axis=0)
        print(f"{name:21} {1e3 * theirs:5.1f} ms; ours {1e3 * ours:5.1f} ms; {theirs / ours:.2f}× faster")
    ours = our_bandpowers()
    print(
        f"the bandpowers differ by at most {np.abs(ours / namaster_bandpowers()[: len(ours)] - 1).max():.1e}"
    )


if __name__ == "__main__":
    main()
