"""The surveys and scenarios that the benchmarks, the validation runs and the tests share."""

import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
HAS_REFERENCE = (DATA / "synthetic").is_dir()
BUILTIN, SYNTHETIC = "the built-in simulated survey", "the simulated reference survey"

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


def announce(survey: str | None = None) -> None:
    """Says which survey the figures that follow are of: by default, that of `reference_survey`."""
    fallback = f"{BUILTIN}, since the reference data is not beside the clone"
    print(f"Survey: {survey or (SYNTHETIC if HAS_REFERENCE else fallback)}.", flush=True)


def reference_survey(nside: int = 128) -> dict[str, Any]:
    """The tables of the simulated reference survey, or of the built-in one, which has the same templates."""
    if not HAS_REFERENCE:
        return {"sky": {"nside": nside}}
    folder = DATA / "synthetic"
    return {
        "sky": {"nside": nside, "mask": str(folder / "mask.fits"), "spectrum": str(folder / "cl_z0p09.txt")},
        "templates": dict.fromkeys(TEMPLATES, str(folder / "templates.fits")),
    }


def sdss_survey() -> dict[str, Any]:
    """The same for observed SDSS galaxies, with real star and dust templates. Nothing can stand in."""
    if missing := [name for name in ("sdss", "templates") if not (DATA / name).is_dir()]:
        sys.exit(
            f"This study needs observed maps, and {DATA / missing[0]} does not exist. They are not "
            'distributed with the project; "Reference data" in docs/development.md names their sources.'
        )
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
