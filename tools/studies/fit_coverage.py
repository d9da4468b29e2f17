"""Clean and fit many simulated, contaminated surveys, and hold the fitted parameters against the true ones.

The skies are healpy's Gaussian fields, and not the mocks of `clean`. Two magnified shells of quasars and a
map of CMB lensing cover the sky beyond 20° of latitude. Of the templates, one adds and one multiplies.
"""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn
from unittest.mock import patch

import healpy as hp
import numpy as np

import hybrid_mpi
from hybrid_mpi.analysis.inference.inputs import LikelihoodInputs
from hybrid_mpi.analysis.inference.likelihood import BandpowerLikelihood, best_fit
from hybrid_mpi.analysis.inference.model import BandpowerModel
from hybrid_mpi.analysis.inference.posterior import fit_parameters
from hybrid_mpi.cleaning.assessment import _with_mocks
from hybrid_mpi.cleaning.fit import ShellFit
from hybrid_mpi.cleaning.forecast import Forecast
from hybrid_mpi.cleaning.spectra import SpectrumEstimator
from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.theory import TermSpectra
from tools.support.whole_sky import gaussian_shell

SHELLS = {"a": (1.0, 0.2), "b": (1.6, 0.25)}
BIAS, MAGNIFICATION, DENSITY = np.array([2.0, 2.8]), 0.3, 100  # the last is galaxies a square degree
LENSING_NOISE = 1e-7
TEMPLATES, EPSILON, BETA = 6, 0.01, 0.015
SHORT_CHAIN = 20  # it leaves 0.05σ of noise in each survey, which the mean over surveys does not notice
FREE = ["bias_a", "bias_b", "f_nl", "amplitude_kappa"]


class QuasarSurveys:
    def __init__(self, nside: int, **cosmology: Any) -> None:
        self.nside, self.cosmology = nside, cosmology
        shells = {name: gaussian_shell(*own, 1.5, MAGNIFICATION) for name, own in SHELLS.items()}
        self.terms = TermSpectra(shells, 3 * nside - 1, ["kappa"], **Cosmology(**cosmology).model_dump())

    def config(self, seed: int, f_nl: float, mocks: int, method: str) -> dict[str, Any]:
        rng, window = stream(seed, "survey"), pixel_window(self.nside)
        spectra = self.terms.spectra(self.terms.weights(BIAS, f_nl)) * window[:, None, None] ** 2
        *skies, kappa = self._fields(spectra + np.diag([0, 0, LENSING_NOISE]), rng)
        ell = np.arange(len(window))[:, None, None]
        templates = self._fields((ell > 0) * np.eye(TEMPLATES) / (1 + ell) ** 3, rng)
        mask = np.abs(hp.pix2ang(self.nside, np.arange(kappa.size), lonlat=True)[1]) > 20
        templates = (templates - templates[:, mask].mean(1)[:, None]) / templates[:, mask].std(1)[:, None]
        mean = DENSITY * hp.nside2pixarea(self.nside, degrees=True)
        shells = {
            name: {
                "counts": rng.poisson(mean * (1 + sky + EPSILON * templates[0]) * (1 + BETA * templates[1])),
                "redshift": redshift,
                "magnification": MAGNIFICATION,
            }
            for (name, redshift), sky in zip(SHELLS.items(), skies, strict=True)
        }
        return {
            "seed": seed,
            "mocks": mocks,
            "sky": {"nside": self.nside, "mask": 1.0 * mask, "rescale": "none", "outlier_sigma": False},
            "spectra": {"band_width": 3},
            "templates": {f"t{at}": own for at, own in enumerate(templates)},
            "shells": shells,
            "cosmology": self.cosmology,
            "hybrid": {"null_mocks": 20},
            "clean": {
                "method": method,
                "tracers": {"kappa": {"map": kappa, "quantity": "cmb_convergence", "pixel_window": True}},
            },
        }

    def _fields(self, spectra: Floats, rng: np.random.Generator) -> Floats:
        """Gaussian maps with these `spectra`, (ℓ, map, map)."""
        ell, m = hp.Alm.getlm(len(spectra) - 1)
        values, axes = np.linalg.eigh(spectra)
        real, imaginary = rng.normal(size=(2, len(ell), spectra.shape[1]))
        white = np.where(m[:, None] > 0, (real + 1j * imaginary) / np.sqrt(2), real)
        alm = np.einsum("nab,nb->an", axes[ell], np.sqrt(values.clip(0))[ell] * white)
        return np.array([hp.alm2map(own.copy(), self.nside) for own in alm])


class _Measured(Exception):
    """Ends a cleaning once its spectra are known."""


def cleaned(config: dict[str, Any]) -> LikelihoodInputs:
    """Null tests, shifts and files take most of a small cleaning's time, and leave no trace in a fit."""

    def measure(surveys: Surveys, fits: Sequence[ShellFit], forecasts: Sequence[Forecast]) -> NoReturn:
        main = {fit.shell.name: _with_mocks(fit, fit.main, forecasts[0]) for fit in fits}
        outside = {name: own.field.observation for name, own in surveys.outside.items()}
        estimator = SpectrumEstimator(forecasts[0], main, outside)
        raise _Measured(estimator.likelihood_inputs(estimator.bandpowers(), surveys))

    with (
        patch("hybrid_mpi.workflows.clean_steps.matching_theory", return_value=None),
        patch("hybrid_mpi.workflows.clean.write_maps"),
        patch("hybrid_mpi.workflows.clean.assess", measure),
        TemporaryDirectory() as folder,
    ):
        try:
            hybrid_mpi.clean(config, folder, quiet=True, in_process=True)
        except _Measured as done:
            return done.args[0]
    raise RuntimeError("The cleaning never reached its spectra.")


def plain_fit(inputs: LikelihoodInputs, terms: TermSpectra) -> Floats:
    """Least squares with the covariance of spectra.sacc and no transfer function, and its errors."""
    model = BandpowerModel(replace(inputs, transfer=np.ones_like(inputs.transfer)), terms, FREE)
    with patch(
        "hybrid_mpi.analysis.inference.likelihood._rescaled_covariance", return_value=inputs.mock_covariance
    ):
        point = best_fit(model)[0].point
        errors = np.sqrt(np.diag(np.linalg.inv(BandpowerLikelihood(model, point).fisher())))
    return np.array([point, point - errors, point + errors])


def report(title: str, found: Floats, truth: Floats) -> None:
    """`found` is (survey, 3, parameter): the value, and the ends of its interval."""
    print(title)
    for name, true, (value, lower, upper) in zip(FREE, truth, found.T, strict=True):
        error, scatter = np.mean(upper - lower) / 2, value.std(ddof=1)
        print(
            f"  {name:16} true {true:g}, mean {value.mean():.3f}, error {error:.3f}, scatter {scatter:.3f}; "
            f"off by {(value.mean() - true) / error:+.2f} ± {scatter / error / np.sqrt(len(value)):.2f}σ; "
            f"held by {np.mean((lower < true) & (true < upper)):.0%}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--f-nl", type=float, nargs="+", default=[0, 75])
    parser.add_argument("--mocks", type=int, default=40)
    parser.add_argument("--nside", type=int, default=16)
    parser.add_argument("--method", default="flexible")
    parser.add_argument(
        "--keep", type=Path, help="keep each cleaning's likelihood.npz here, and use it again"
    )
    args = parser.parse_args()
    limit_threads(1)
    surveys = QuasarSurveys(args.nside)
    for f_nl in args.f_nl:
        ours, plain, chances, transfers = [], [], [], []
        for seed in range(args.first_seed, args.first_seed + args.surveys):
            path = args.keep and args.keep / f"{args.method}-{args.nside}-{args.mocks}-{f_nl:g}-{seed}.npz"
            if path and path.exists():
                inputs = LikelihoodInputs.load(path)
            else:
                inputs = cleaned(surveys.config(seed, f_nl, args.mocks, args.method))
                if path:
                    inputs.save(path)
            with patch("hybrid_mpi.analysis.inference.posterior.CHAIN_LENGTH", SHORT_CHAIN):
                summary = fit_parameters(BandpowerModel(inputs, surveys.terms, FREE), seed).summary()
            ours.append(
                [[x[key] for x in summary["parameters"].values()] for key in ("value", "lower", "upper")]
            )
            plain.append(plain_fit(inputs, surveys.terms))
            chances.append(summary["p_value"])
            transfers.append(inputs.transfer[0, :3])
        truth = np.array([*BIAS, f_nl, 1])
        report(f"f_NL = {f_nl:g}, {args.surveys} surveys: fit", np.array(ours), truth)
        report("Least squares on spectra.sacc", np.array(plain), truth)
        print(f"p < 0.01 in {np.mean(np.array(chances) < 0.01):.0%}, median p {np.median(chances):.2f}")
        print("The transfer function of a*a in its first bands:", np.mean(transfers, axis=0).round(2))
        print(f"{time.process_time():.0f} CPU seconds so far", flush=True)


if __name__ == "__main__":
    main()
