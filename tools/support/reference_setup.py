"""The surveys and scenarios that the benchmarks, the validation runs and the tests share."""

from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"

SEVEN = ("ncombined", "fwhmg", "m50s", "depth2fwhm", "depth3as", "ebv", "ebvPlanck")
TEMPLATES = ("stars", "zpt", "noise", "teffective", "texposed", *SEVEN, "airmass", "odds")
BANDS = ((2, 20), (80, 120), (200, 256))


def uniform(names: tuple[str, ...], epsilon: float, beta: float) -> dict[str, Any]:
    amplitudes = {"epsilon": epsilon, "beta": beta}
    return {key: dict.fromkeys(names, value) for key, value in amplitudes.items() if value}


SCENARIOS = {
    "one-add": uniform(("fwhmg",), 0.2, 0),
    "one-mul": uniform(("fwhmg",), 0, 0.2),
    "one-both": uniform(("fwhmg",), 0.2, 0.2),
    "seven-add": uniform(SEVEN, 0.05, 0),
    "seven-mul": uniform(SEVEN, 0, 0.05),
    "seven-both": uniform(SEVEN, 0.05, 0.05),
    "seven-weak": uniform(SEVEN, 0.02, 0.02),
    "mixed": {"epsilon": {"stars": 0.1}, "beta": {"fwhmg": -0.1, "depth2fwhm": 0.1, "ebv": -0.08}},
}


def synthetic_survey(nside: int = 128) -> dict[str, Any]:
    """The [sky] and [templates] tables of the simulated reference survey."""
    folder = DATA / "synthetic"
    return {
        "sky": {"nside": nside, "mask": str(folder / "mask.fits"), "spectrum": str(folder / "cl_z0p09.txt")},
        "templates": dict.fromkeys(TEMPLATES, str(folder / "templates.fits")),
    }


def sdss_survey() -> dict[str, Any]:
    """The same for observed SDSS galaxies, with real star and dust templates."""
    return {
        "sky": {
            "nside": 128,
            "mask": str(DATA / "sdss" / "SDSS_z0.4_0.5_mask.fits"),
            "counts": str(DATA / "sdss" / "SDSS_z0.5_0.6_galaxymap.fits"),
        },
        "templates": {
            "stars": {
                "path": str(DATA / "templates" / "stardens-128.fits"),
                "column": "STARDENS",
                "ordering": "nested",
            },
            "dust": {
                "path": str(DATA / "templates" / "map_dust_NSIDE64.npy"),
                "ordering": "ring",
                "frame": "equatorial",
            },
        },
    }
