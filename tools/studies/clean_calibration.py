"""Cleans many simulated surveys as if observed, and checks errors and warnings against the truth.

tools/env python -m tools.studies.clean_calibration [--method adaptive] [--surveys 100]
"""

import argparse
from functools import cache
from typing import Any

import numpy as np

from hybrid_mpi import clean_map
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum

OFFERED = ("stars", "ebv", "fwhmg", "depth2fwhm", "zpt")


class SimulatedSurvey:
    """The built-in survey as full-sky arrays. `unit` holds each δM on the footprint."""

    def __init__(self, nside: int) -> None:
        self.footprint, raw = builtin_maps(nside, 0)
        self.field = LognormalField(Transforms(self.footprint), builtin_spectrum(self.footprint.lmax))
        self.mask = self.footprint.expand(self.footprint.coverage)
        self.templates = {name: self.footprint.expand(raw[name]) for name in OFFERED}
        self.unit = {name: (values - values.mean()) / values.std() for name, values in raw.items()}

    def counts(self, seed: int, mean_count: float, *, added: Any = 0.0, factor: Any = 1.0) -> np.ndarray:
        rng = stream(seed, "simulated survey")
        expected = mean_count * np.maximum(self.field.draw(rng) + added, 0) * factor
        return self.footprint.expand(rng.poisson(expected))


simulated_survey = cache(SimulatedSurvey)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="adaptive")
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--mocks", type=int, default=50)
    parser.add_argument("--additive-only", action="store_true", help="inject ε of fwhmg in place of its β")
    args = parser.parse_args()

    survey = simulated_survey(64)
    epsilon = {"stars": 0.15, "fwhmg": -0.1 if args.additive_only else 0.0}
    beta = {"stars": 0.0, "fwhmg": 0.0 if args.additive_only else -0.1}
    truth = {"zeta": {name: epsilon[name] + beta[name] for name in epsilon}, "epsilon": epsilon, "beta": beta}
    added = sum(value * survey.unit[name] for name, value in epsilon.items())
    factor = 1 + beta["fwhmg"] * survey.unit["fwhmg"]
    settings = {"sky": {"rescale": "none", "outlier_sigma": False}, "hybrid": {"null_mocks": args.mocks}}
    pulls: dict[str, list[float]] = {}
    first_bands = []
    alarms = mismatches = 0
    for seed in range(args.surveys):
        counts = survey.counts(seed, 30, added=added, factor=factor)
        result = clean_map(
            counts,
            survey.mask,
            survey.templates,
            seed=seed,
            method=args.method,
            mocks=args.mocks,
            settings=settings,
        )
        found, bands = result.summary["templates"], result.bandpowers
        for kind, values in truth.items():
            for name, value in values.items():
                if error := found[name][f"{kind}_error"]:
                    pulls.setdefault(f"{kind} of {name}", []).append((found[name][kind] - value) / error)
        true_bands = bands.windows @ survey.field.achieved
        offsets = (bands.debiased - true_bands) / bands.error("debiased")
        first_bands.append(bands.debiased[0] / true_bands[0])
        pulls.setdefault("first debiased band", []).append(offsets[0])
        pulls.setdefault("other debiased bands", []).extend(offsets[1:])
        alarms += any(each["trend"] in ("remains", "worse") for each in found.values())
        mismatches += any("do not match" in text for text in result.summary["warnings"])

    print(f"{args.method}, {args.surveys} surveys; (measured − true)/error:")
    for name, values in pulls.items():
        within = [f"{np.mean(np.abs(values) < sigmas):.0%} within {sigmas}σ" for sigmas in (1, 2)]
        print(f"  {name}: n {len(values)}, mean {np.mean(values):+.2f}, rms {np.std(values):.2f},", *within)
    error = np.std(first_bands) / np.sqrt(args.surveys)
    print(f"  first debiased band over the true one: {np.mean(first_bands):.2f} ± {error:.2f}")
    print(f"  warned of a trend: {alarms}; of mocks that do not match: {mismatches}")


if __name__ == "__main__":
    main()
