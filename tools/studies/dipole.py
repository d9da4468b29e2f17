"""Fits the dipole of many simulated, contaminated surveys, or of the observed CatWISE map.

tools/env python -m tools.studies.dipole [--method flexible] [--surveys 100] [--first 0]
tools/env python -m tools.studies.dipole --catwise ../shared/data/real/catwise.fits
"""

import argparse
import sys
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from hybrid_mpi import clean_map

INJECTED = {"amplitude": 0.03, "lon": 250.0, "lat": 35.0}
VECTOR = INJECTED["amplitude"] * hp.ang2vec(INJECTED["lon"], INJECTED["lat"], lonlat=True)


class WideSurvey:
    """A simulated survey of |b| > 20°, made with healpy alone. Its `stars` and `depth` resemble dipoles."""

    def __init__(self, nside: int = 16, mean_count: float = 300.0) -> None:
        self.nside, self.mean_count, rng = nside, mean_count, np.random.default_rng(0)
        self.directions = x, _, z = np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
        self.mask = (np.abs(z) > np.sin(np.radians(20))) * rng.uniform(0.8, 1, len(z))
        self.ell = np.arange(2 * nside + 1)
        self.spectrum = 4e-5 / (1 + (self.ell / 10) ** 2) ** 0.5 * (self.ell > 0)

        def pattern() -> np.ndarray:
            return self.unit(self.gaussian((1.0 + self.ell) ** -1.5, rng))

        self.templates = {
            "stars": np.exp(0.7 * x - 1.5 * np.abs(z) + 0.15 * pattern()),
            "depth": 24 + 0.3 * VECTOR @ self.directions / INJECTED["amplitude"] + 0.15 * pattern(),
            "dust": np.exp(-1.5 * np.abs(z) + 0.4 * pattern()),
        }

    def unit(self, values: np.ndarray) -> np.ndarray:
        values = values - np.average(values, weights=self.mask)
        return values / np.sqrt(np.average(values**2, weights=self.mask))

    def gaussian(self, spectrum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ell, m = hp.Alm.getlm(len(spectrum) - 1)
        real, imaginary = rng.standard_normal((2, len(ell)))
        alm = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
        return hp.alm2map(alm * np.sqrt(spectrum[ell]), self.nside)

    def counts(self, seed: int, dipole: np.ndarray = VECTOR, strength: float = 1.0) -> np.ndarray:
        """The sky's clustering has a dipole of its own. The stars add, and the response to depth bends."""
        rng = np.random.default_rng([1, seed])
        sky = np.exp(self.gaussian(self.spectrum, rng)) * (1 + dipole @ self.directions)
        stars, depth, dust = (self.unit(values) for values in self.templates.values())
        factor = np.exp(strength * (0.04 * np.tanh(depth + 0.5) - 0.02 * dust))
        return rng.poisson(
            self.mean_count * self.mask * ((sky + strength * 0.03 * stars) * factor).clip(min=0)
        )

    def clean(self, counts: np.ndarray, seed: int, method: str | None, **clean: Any) -> Any:
        settings = {"sky": {"frame": "galactic"}, "hybrid": {"null_mocks": 20}, "clean": clean}
        return clean_map(
            counts, self.mask, self.templates, seed=seed, method=method, mocks=20, settings=settings
        )


def simulated(method: str | None, seeds: range) -> None:
    survey, along = WideSurvey(), VECTOR / INJECTED["amplitude"]
    found, bands = [], []
    for seed in seeds:
        print(f"Survey {seed}", file=sys.stderr, flush=True)
        summary = survey.clean(
            survey.counts(seed), seed, method, dipole=True, expected_dipole=INJECTED
        ).summary
        found.append(summary["dipole"] | {"passed": summary["verdict"]["passed"]})
        bands.append([summary["bandpowers"][key][0] for key in ("after", "debiased", "debiased_error")])

    def column(key: str) -> np.ndarray:
        return np.array([each[key] for each in found])

    misses, covariances = column("vector") - VECTOR, column("covariance")
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    rows = {name: (misses[:, axis], errors[:, axis]) for axis, name in enumerate("xyz")}
    rows["along the injected"] = misses @ along, np.sqrt(covariances @ along @ along)
    for key in ("amplitude", "debiased_amplitude"):
        rows[key] = column(key) - INJECTED["amplitude"], column("amplitude_error")
    print(f"{len(found)} surveys; means are known to {len(found) ** -0.5:.2f}σ")
    print(f"{'':20} mean σ   bias/σ  scatter/σ  within 1σ")
    for name, (miss, error) in rows.items():
        sigma, held = np.sqrt(np.mean(error**2)), np.mean(np.abs(miss) < error)
        bias, scatter = miss.mean() / sigma, miss.std(ddof=1) / sigma
        print(f"{name:20} {sigma:.4f}  {bias:+6.2f}  {scatter:9.2f}  {held:9.0%}")
    chances = np.array([each["p_value"] for each in column("expected")])
    print(f"The 68% and 95% ellipsoids hold {np.mean(chances > 0.317):.0%} and {np.mean(chances > 0.05):.0%}")
    before = np.mean([each["vector"] for each in column("before")], axis=0) - VECTOR
    print(f"Before cleaning, a plain fit is off by {np.round(before / errors.mean(axis=0), 1)}σ")
    print(f"The null tests pass in {column('passed').mean():.0%}")
    after, debiased, error = np.mean(bands, axis=0) / survey.spectrum[2:12].mean()
    print(f"ℓ 2–11 over the truth: {after:.2f}, debiased {debiased:.2f} ± {error / len(found) ** 0.5:.2f}")


def catwise(path: str, method: str | None) -> None:
    table = fits.getdata(path)
    counts, mask = (table[name].ravel().astype(float) for name in ("counts", "mask"))
    colatitude, _ = hp.Rotator(coord="GE")(*hp.pix2ang(hp.get_nside(mask), np.arange(len(mask))))
    settings: dict[str, Any] = {"sky": {"frame": "galactic"}, "hybrid": {"null_mocks": 40}}
    templates = {"ecliptic": np.abs(90 - np.degrees(colatitude))}
    for clean in ({"dipole": True, "expected_dipole": {"amplitude": 0.007}}, {}):
        summary = clean_map(
            counts, mask, templates, seed=1, method=method, mocks=40, settings=settings | {"clean": clean}
        ).summary
        print(clean, summary.get("dipole"), summary["verdict"]["remaining"], *summary["warnings"], sep="\n")
        print(
            "ℓ 2–11:", summary["bandpowers"]["debiased"][0], "±", summary["bandpowers"]["debiased_error"][0]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method")
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first survey's seed")
    parser.add_argument("--catwise", metavar="FILE", help="fit this observed map instead")
    args = parser.parse_args()
    if args.catwise:
        catwise(args.catwise, args.method)
    else:
        simulated(args.method, range(args.first, args.first + args.surveys))


if __name__ == "__main__":
    main()
