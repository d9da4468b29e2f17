"""Measures what `clean` does about residuals, idle templates, hot pixels and templates that hold structure.

tools/env python -m tools.studies.observed_skies [PART ...] [--trials 40] [--methods flexible ...]

The parts first_band, false_alarms, planted and hot_pixels use simulated skies. The parts observed and lensing
use the observed maps of the reference data. docs/validation/errors.md gives the results.
"""

import argparse
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

import hybrid_mpi
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Smoothing, Transforms
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
from hybrid_mpi.survey.hot_pixels import find_hot_pixels
from hybrid_mpi.survey.templates import standardise
from tools.support.reference_setup import DATA

REAL = DATA / "real"
OBSERVED = ("wisc-09", "wisc-21", "wisc-33", "catwise", "gaia")
SETTINGS = {"hybrid": {"null_mocks": 40, "xi_mocks": 1, "steps": 20}}


class SimulatedSky:
    """The built-in survey with its 14 templates, or a `wide` one of four templates and weaker clustering."""

    def __init__(self, nside: int, *, wide: bool) -> None:
        self.footprint, raw = builtin_maps(nside, 0)
        self.frame, spectrum = "equatorial", builtin_spectrum(3 * nside - 1)
        self.ell = np.arange(len(spectrum))
        if wide:
            sky = Footprint.full_sky(nside)
            height = np.abs(sky.directions()[:, 2])
            self.footprint = Footprint(nside, sky.pixels[height > 0.4], sky.coverage[height > 0.4])
            self.frame, spectrum = "galactic", (self.ell > 1) * 1.5e-4 / (1 + self.ell / 25) ** 1.3
        self.transforms = Transforms(self.footprint)
        if wide:
            fields = [
                self.red_field(slope, stream(0, "templates", n)) for n, slope in enumerate((1, 2.5, 2, 0))
            ]
            disc = 1 / height[height > 0.4]
            raw = {"stars": disc**2 * np.exp(0.1 * fields[0]), "ebv": disc * np.exp(0.4 * fields[1])}
            raw |= {"depth2fwhm": fields[2], "fwhmg": fields[3]}
        self.templates = {name: self.unit(values) for name, values in raw.items()}
        self.field = LognormalField(self.transforms, spectrum)

    def unit(self, values: np.ndarray) -> np.ndarray:
        return standardise(values, self.footprint)[0]

    def red_field(self, slope: float, rng: np.random.Generator, cut: float = np.inf) -> np.ndarray:
        spectrum = (self.ell > 1) * (self.ell + 3.0) ** -slope * np.exp(-((self.ell / cut) ** 2))
        return self.unit(self.transforms.gaussian_field(self.transforms.amplitudes(spectrum), rng))

    def clean(self, density: np.ndarray, templates: dict[str, np.ndarray], seed: int, method: str) -> Any:
        footprint = self.footprint
        counts = stream(seed, "counts").poisson(200 * density.clip(min=0))
        return hybrid_mpi.clean_map(
            footprint.expand(counts),
            footprint.expand(footprint.coverage),
            {name: footprint.expand(values) for name, values in templates.items()},
            seed=seed,
            method=method,
            mocks=20,
            settings=SETTINGS | {"sky": {"frame": self.frame, "outlier_sigma": False}},
        )


simulated_sky = cache(SimulatedSky)


def first_band(args: argparse.Namespace) -> None:
    """How often the true first band lies within 2σ of the debiased one, beside templates that do not act."""
    sky = simulated_sky(32, wide=False)
    for method in args.methods:
        for count in args.templates:
            pulls, ratios = [], []
            for seed in range(args.seed, args.seed + args.trials):
                rng = stream(seed, "first band", count, method)
                idle = {f"t{n}": sky.red_field(2, rng, cut=20) for n in range(count)}
                result = sky.clean(sky.field.draw(rng), sky.templates if count == 14 else idle, seed, method)
                bands = result.bandpowers
                truth = bands.windows[0] @ sky.field.achieved
                pulls.append((bands.debiased[0] - truth) / bands.error("debiased")[0])
                ratios.append(bands.debiased[0] / truth)
            print(
                f"{method}, {count} idle: {np.sum(np.abs(pulls) < 2)} of {len(pulls)} within 2σ, the worst "
                f"{max(pulls, key=abs):+.1f}σ; debiased/true {np.mean(ratios):.2f} ± {np.std(ratios):.2f}",
                flush=True,
            )


def tally(title: str, verdicts: list[dict[str, Any]]) -> None:
    causes = Counter(name for verdict in verdicts for name in verdict["remaining"])
    failed = sum(not verdict["passed"] for verdict in verdicts)
    print(f"{title}: {failed} of {len(verdicts)} fail; {dict(causes.most_common(8))}", flush=True)


def false_alarms(args: argparse.Namespace) -> None:
    """The verdict on skies whose linear contamination the method can remove."""
    for method in args.methods:
        for wide in (False, True):
            sky, verdicts = simulated_sky(16 if wide else 32, wide=wide), []
            added = (0.03 if wide else 0.1) * (sky.templates["stars"] - sky.templates["fwhmg"])
            for seed in range(args.seed, args.seed + args.trials):
                density = sky.field.draw(stream(seed, "false alarms")) + added
                verdicts.append(sky.clean(density, sky.templates, seed, method).summary["verdict"])
            tally(f"{method}, {'wide' if wide else 'built-in'}", verdicts)


def planted(args: argparse.Namespace) -> None:
    """The verdict on a map that is left as it is, with a residual that doubles its first band."""
    for wide in (False, True):
        sky = simulated_sky(16 if wide else 32, wide=wide)
        t, spectra = sky.templates, PseudoSpectra(sky.transforms)
        shapes = {
            "line": lambda rng, t=t: t[rng.choice(list(t))],
            "sum": lambda rng, t=t: rng.standard_normal(len(t)) @ list(t.values()),
            "square": lambda rng, t=t: t[rng.choice(list(t))] ** 2,
            "product": lambda rng, t=t: np.prod(
                [t[name] for name in rng.choice(list(t), 2, replace=False)], 0
            ),
            "smooth part": lambda rng, t=t, sky=sky: Smoothing(sky.footprint, 6.0)(t[rng.choice(list(t))]),
        }
        modes = 2 * sky.ell[2:12] + 1
        for name, shape in shapes.items():
            verdicts = []
            for seed in range(args.seed, args.seed + args.trials // len(shapes)):
                residual = sky.unit(shape(rng := stream(seed, "planted", name)))
                wanted = modes @ (spectra.coupling() @ sky.field.achieved)[2:12]
                residual *= np.sqrt(wanted / (modes @ spectra(residual)[2:12]))
                verdicts.append(sky.clean(sky.field.draw(rng) + residual, t, seed, "none").summary["verdict"])
            tally(f"{'wide' if wide else 'built-in'}, {name}", verdicts)


def hot_pixels(args: argparse.Namespace) -> None:
    """How often a clean sky loses a pixel, and how often one of ten times the mean count is found."""
    for nside, mean_count in ((32, 200), (64, 50), (64, 3), (64, 0.3), (128, 10), (128, 1000)):
        sky, lost, found = simulated_sky(nside, wide=False), 0, 0
        for seed in range(args.seed, args.seed + args.trials):
            rng = stream(seed, "hot pixels")
            counts = rng.poisson(mean_count * sky.field.draw(rng)).astype(float)
            lost += bool(find_hot_pixels(counts, None, sky.footprint))
            counts[place := rng.integers(len(counts))] = round(10 * mean_count)
            found += sky.footprint.pixels[place] in [
                x.pixel for x in find_hot_pixels(counts, None, sky.footprint)
            ]
        print(
            f"Nside {nside}, {mean_count} a pixel: {lost} of {args.trials} lose one; {found} found",
            flush=True,
        )


def observed_maps(name: str) -> dict[str, np.ndarray]:
    table = fits.getdata(REAL / f"{name}.fits")
    return {column: table[column].ravel().astype(float) for column in table.names}


def observed(args: argparse.Namespace) -> None:
    """The largest trend that each method leaves in the observed maps, and the verdict on it."""
    for method in args.methods:
        for name in OBSERVED:
            maps = observed_maps(name)
            counts, mask = maps.pop("counts"), maps.pop("mask")
            summary = hybrid_mpi.clean_map(
                counts, mask, maps, seed=args.seed, method=method, mocks=20, settings=SETTINGS
            ).summary
            trend = max(found["after"]["rms"] for found in summary["templates"].values())
            shares = {key: f"{x['share']:.1%}" for key, x in summary["clustering_taken"].items()}
            suspects = [key for key, x in summary["clustering_taken"].items() if x["looks_like_structure"]]
            print(
                f"{method}, {name}: trend {trend:.1%}; failed {summary['verdict']['remaining']}; "
                f"{len(summary['hot_pixels'])} hot pixels; taken {shares}; like structure {suspects}",
                flush=True,
            )


def catwise_config(method: str, *, unwise: bool, **tracer: bool) -> dict[str, Any]:
    def column(file: str, name: str) -> dict[str, str]:
        return {"path": str(REAL / f"{file}.fits"), "column": name}

    kappa = {"map": column("lensing", "kappa"), "mask": column("lensing", "mask"), "pixel_window": False}
    extra = {"unwise": column("unwise-density", "unwise")} if unwise else {}
    return SETTINGS | {
        "mocks": 20,
        "sky": {"nside": 64, "mask": column("catwise", "mask")},
        "templates": {"coverage": column("catwise", "coverage"), **extra},
        "shells": {"catwise": {"counts": column("catwise", "counts")}},
        "clean": {"method": method, "tracers": {"kappa": kappa | tracer}},
    }


def lensing(args: argparse.Namespace) -> None:
    """The share of CatWISE's correlation with Planck's lensing that is kept when unWISE is offered."""
    for method in args.methods:
        cases = {
            "without unwise": catwise_config(method, unwise=False),
            "with unwise": catwise_config(method, unwise=True),
            "with unwise, untested": catwise_config(method, unwise=True, test_templates=False),
        }
        reference = None
        for title, config in cases.items():
            with tempfile.TemporaryDirectory() as folder:
                summary = hybrid_mpi.clean(config, Path(folder, "out"))
            shell, bands = summary["shells"]["catwise"], summary["spectra"]["pairs"]["catwise*kappa"]
            reference = reference or bands
            weights = np.array(reference["debiased"]) / np.array(reference["debiased_error"]) ** 2
            kept = weights @ bands["debiased"] / (weights @ reference["debiased"])
            print(f"{method}, {title}: kept {kept:.3f}; {shell['outside_correlations']}")
            print(f"  {shell['clustering_taken'].get('unwise')}")
            print(
                f"  in errors: {np.round(np.divide(bands['debiased'], reference['debiased_error']), 1)}",
                flush=True,
            )


def main() -> None:
    parts = {
        each.__name__: each for each in (first_band, false_alarms, planted, hot_pixels, observed, lensing)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--methods", nargs="+", default=["flexible"])
    parser.add_argument(
        "--templates", nargs="+", type=int, default=[1, 14, 50], help="14 are the built-in ones"
    )
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1000, help="that of the first trial")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
