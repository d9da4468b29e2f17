"""Clean many simulated surveys of three shells, and hold each spectra.sacc against the true theory.

The surveys are not the mocks of `clean`. Galaxies are drawn in thin slices and weighted into Gaussian shells,
so the shells really share them, and are not lognormal. One shell and an outside map have their own masks.
"""

import argparse
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import healpy as hp
import numpy as np
import sacc

import hybrid_mpi
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.builtin import builtin_maps
from hybrid_mpi.survey.sliced_universe import SlicedUniverse
from hybrid_mpi.survey.templates import standardise

SHELLS = {"a": (0.2, 0.04), "b": (0.26, 0.04), "c": (0.32, 0.04)}
BIAS, STARS = 1.5, 0.1  # the second is ε
OUTSIDE, SHARE, OUTSIDE_NOISE = "kappa", 0.1, 0.02  # that map is this share of δ of shell b, plus white noise
# The pages and the parameter shifts take most of the time, and leave no trace in spectra.sacc.
SKIPPED = (
    "report.cleaning.pages.shell_report",
    "report.cleaning.overview.overview_report",
    "analysis.observed.findings.forecast_shifts",
    "workflows.clean.forecast_shifts",
)


class Surveys:
    """`galaxies` are those of one slice in a pixel."""

    def __init__(self, nside: int, galaxies: float) -> None:
        self.footprint, templates = builtin_maps(nside, 0)
        self._galaxies, self._templates = galaxies, {name: templates[name] for name in ("stars", "ebv")}
        self._universe = SlicedUniverse(self.footprint, list(SHELLS.values()), (BIAS, 0), sharpened=False)
        spectra = self._universe.shell_spectra() / pixel_window(nside) ** 2
        self.truth = {(a, b): spectra[i, j] for i, a in enumerate(SHELLS) for j, b in enumerate(SHELLS)}
        self.truth |= {(OUTSIDE, name): SHARE * self.truth["b", name] for name in SHELLS}

    def config(self, seed: int, mocks: int, method: str = "additive") -> dict[str, Any]:
        footprint, weights, rng = self.footprint, self._universe.weights, stream(seed, "survey")
        sky, stars = self._universe.draw(seed), standardise(self._templates["stars"], footprint)[0]
        slices = rng.poisson(self._galaxies * np.maximum(sky + STARS * stars, 0))
        products = weights @ weights.T
        sharing = products / np.sqrt(np.outer(*[np.diag(products)] * 2))
        ra, dec = hp.pix2ang(footprint.nside, footprint.pixels, lonlat=True)
        shells: dict[str, Any] = {}
        for at, (name, shell) in enumerate(SHELLS.items()):
            sums = {"COUNTS": weights[at] @ slices, "COUNTS_VAR": weights[at] ** 2 @ slices}
            shells[name] = {
                "counts": {"array": {key: footprint.expand(x) for key, x in sums.items()}},
                "redshift": shell,
                "shared": dict(zip(shells, sharing[at].tolist(), strict=False)),
            }
        shells["c"]["mask"] = footprint.expand(1.0 * (dec > np.quantile(dec, 0.25)))
        outside = SHARE * (self._universe.in_shells(sky)[1] - 1) + rng.normal(
            0, OUTSIDE_NOISE, footprint.size
        )
        tracer = {
            "map": footprint.expand(outside, np.nan),
            "mask": footprint.expand(1.0 * (ra > np.quantile(ra, 0.2))),
            "quantity": "cmb_convergence",
            "pixel_window": True,
        }
        sky_keys = {"nside": footprint.nside, "rescale": "none", "outlier_sigma": False}
        return {
            "seed": seed,
            "mocks": mocks,
            "sky": sky_keys | {"mask": footprint.expand(footprint.coverage)},
            "templates": {name: footprint.expand(x, np.nan) for name, x in self._templates.items()},
            "shells": shells,
            "hybrid": {"null_mocks": 20},
            "clean": {"method": method, "tracers": {OUTSIDE: tracer}},
        }

    def model(self, data: sacc.Sacc) -> Floats:
        """As Firecrown forms it: each window over its sum, on the sky's own C_ℓ."""
        model = np.empty(len(data.mean))
        for pair in data.get_tracer_combinations():
            rows = data.indices(tracers=pair)
            weights = data.get_bandpower_windows(rows).weight
            model[rows] = self.truth[pair] @ (weights / weights.sum(axis=0))
        return model


def judge(data: sacc.Sacc, model: Floats) -> dict[str, float]:
    covariance, residual = data.covariance.dense, data.mean - model

    def chi2(rows: Any) -> float:
        return residual[rows] @ np.linalg.solve(covariance[np.ix_(rows, rows)], residual[rows]) / len(rows)

    weights = np.linalg.solve(covariance, model)
    return {
        "χ²/dof, all pairs": chi2(np.arange(len(model))),
        "χ²/dof, the shells": chi2(data.indices("galaxy_density_cl")),
        "χ²/dof, the outside map": chi2(data.indices("cmbGalaxy_convergenceDensity_cl")),
        "amplitude − 1": weights @ residual / (weights @ model),
        "its stated error": (weights @ model) ** -0.5,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--mocks", type=int, default=40)
    parser.add_argument("--nside", type=int, default=32)
    parser.add_argument("--galaxies", type=float, default=20, help="in a pixel of one slice")
    parser.add_argument("--method", default="additive")
    args = parser.parse_args()
    surveys, found = Surveys(args.nside, args.galaxies), []
    with ExitStack() as stack:
        for target in SKIPPED:
            stack.enter_context(patch(f"hybrid_mpi.{target}", return_value=""))
        for seed in range(args.first_seed, args.first_seed + args.surveys):
            with TemporaryDirectory() as folder:
                hybrid_mpi.clean(surveys.config(seed, args.mocks, args.method), folder, quiet=True)
                data = sacc.Sacc.load_fits(str(Path(folder, "spectra.sacc")))
            found.append(judge(data, surveys.model(data)))
            print(f"seed {seed}:", *(f"{value:.3f}" for value in found[-1].values()), flush=True)
    print(f"{len(found)} surveys, {len(data.mean)} bandpowers, {time.process_time():.0f} CPU seconds")
    for key in found[0]:
        values = np.array([each[key] for each in found])
        scatter = values.std(ddof=1)
        print(f"{key:26}{values.mean():8.4f} ± {scatter / np.sqrt(len(values)):.4f}, scatter {scatter:.4f}")


if __name__ == "__main__":
    main()
