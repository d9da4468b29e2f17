"""How well the mocks' spectrum is measured where the response is not linear. Needs the reference data.

tools/env python -m tools.studies.measured_spectrum [--samples 10]
"""

import argparse
import tomllib

import numpy as np
from astropy.io import fits

from hybrid_mpi.config.settings import SkySettings
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.spectra import PseudoSpectra, band_means
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.observed_spectrum import smooth_spectrum_of
from hybrid_mpi.survey.preparation import RawSurvey, prepare_survey
from tools.support.reference_setup import DATA

FOLDER = DATA / "realistic"
RESPONSES = ("saturating", "turnover", "stars", "regions", "proxies")
CASES = (*(f"deep-{response}" for response in RESPONSES), "quaia-selection")


class RealisticCase:
    """A survey of the reference data, with the two maps that contaminate it."""

    def __init__(self, name: str) -> None:
        config = tomllib.loads((FOLDER / f"{name}.toml").read_text("utf-8"))
        sky = config["sky"]
        table = fits.getdata(FOLDER / sky["mask"]["path"])
        self.mean_count = sky["mean_count"]
        self.footprint = Footprint(sky["nside"], table["PIXEL"].astype(int), table["mask"].astype(float))
        self.templates = {name: table[name].astype(float) for name in config["templates"]}
        self.factor = table["multiplicative"] / self.footprint.mean(table["multiplicative"].astype(float))
        self.added = self.footprint.centre(table["additive"].astype(float))
        spectrum = np.interp(np.arange(3 * sky["nside"]), *np.loadtxt(FOLDER / sky["spectrum"]).T, left=0)
        self.field = LognormalField(Transforms(self.footprint), spectrum)

    def counts(self, seed: int) -> np.ndarray:
        rng = stream(seed, "realistic case")
        density = np.maximum(self.field.draw(rng) + self.added, 0) * self.factor
        return rng.poisson(self.mean_count * self.footprint.coverage * density).astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10)
    samples = parser.parse_args().samples
    print("Measured over true power at ℓ 2–11 / 12–63 / above\n")
    print("| case | from the contaminated map | after a perfect cleaning |\n|---|---|---|")
    for name in CASES:
        case, found = RealisticCase(name), []
        footprint, spectra = case.footprint, PseudoSpectra(case.field.transforms)
        for seed in range(samples):
            counts = case.counts(seed)
            raw = RawSurvey(footprint, dict(case.templates), counts=counts)
            first = prepare_survey(raw, SkySettings(nside=footprint.nside)).spectrum
            ideal = Observation.from_counts(counts, footprint, case.mean_count).corrected(
                case.factor, case.added
            )
            found.append([first, smooth_spectrum_of(ideal, spectra).cl])
        edges = np.array([2, 12, 64, footprint.lmax + 1])
        ratios = [band_means(x, edges) / band_means(case.field.achieved, edges) for x in np.mean(found, 0)]
        print(f"| `{name}` |", " | ".join(" / ".join(f"{x:.2f}" for x in row) for row in ratios), "|")


if __name__ == "__main__":
    main()
