"""Cleans the observed SDSS and 2MRS galaxies of the reference data, for docs/validation/observed.md.

tools/env python -m tools.studies.clean_real_maps [sdss] [injection] [spikes] [2mrs] [-o DIR]
"""

import argparse
import json
import resource
import tempfile
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from hybrid_mpi import clean_map
from hybrid_mpi.analysis.formats import with_error
from tools.support.commands import hybrid_mpi, write_config
from tools.support.reference_setup import DATA, sdss_survey

UNSCALED = {"sky": {"rescale": "none"}}
INJECTED = 0.05
SPIKES = 5


def sdss_arrays() -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Counts, mask and templates, read with healpy alone."""
    table = sdss_survey()
    counts, mask = (hp.read_map(table["sky"][key], dtype=float) for key in ("counts", "mask"))
    stars = hp.reorder(
        hp.read_map(table["templates"]["stars"]["path"], field=["STARDENS"], nest=None), n2r=True
    )
    dust = hp.ud_grade(np.load(table["templates"]["dust"]["path"]), 128)
    return counts, mask, {"stars": stars.astype(float), "dust": dust}


def with_contaminants(
    counts: np.ndarray, template: np.ndarray, inside: np.ndarray, amplitude: float
) -> np.ndarray:
    """Adds Poisson contaminants that follow `template`, with a slope of `amplitude` n̄ per σ."""
    values = template[inside]
    expected = amplitude * counts[inside].mean() * (values - values.min()) / values.std()
    more = counts.copy()
    more[inside] += np.random.default_rng(1).poisson(expected)
    return more


def with_spikes(template: np.ndarray, inside: np.ndarray) -> np.ndarray:
    spiked = template.copy()
    pixels = np.random.default_rng(2).choice(np.flatnonzero(inside), SPIKES, replace=False)
    spiked[pixels] = template[inside].mean() + 100 * template[inside].std()
    return spiked


def two_mrs_config(folder: Path, **top: Any) -> Path:
    """Makes two shells of 2MRS galaxies over 15° from the Galactic plane, and the config that cleans them."""
    latitude = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)[1]
    hp.write_map(folder / "plane.fits", 1.0 * (np.abs(latitude) > 15), coord="G", dtype=float, overwrite=True)
    hybrid_mpi(
        *(
            "maps",
            DATA / "catalogues" / "local_sources_ned_2mrs.csv",
            "-o",
            folder / "2mrs.fits",
            "--overwrite",
        ),
        *("--nside", 32, "--mask", folder / "plane.fits", "--cut", "source == 2MRS"),
        *("--shell", 0.02, 0.008, "--shell", 0.04, 0.01),
        expect=0,
    )
    templates = sdss_survey()["templates"]
    templates["stars"]["frame"] = "equatorial"
    shells = {
        name: {"counts": {"path": "2mrs.fits", "hdu": f"SHELL{n}"}}
        for n, name in enumerate(("near", "far"), 1)
    }
    table = {**top, "sky": {"nside": 32}, "templates": templates, "clean": {"shells": shells}}
    return write_config(folder / "2mrs.toml", table)


def show(title: str, summary: dict[str, Any]) -> None:
    print(f"{title}: masked {summary['footprint']['masked']}", flush=True)
    for name, found in summary["templates"].items():
        pairs = {
            key: np.array([found[key], found[f"{key}_error"]], float) for key in ("zeta", "epsilon", "beta")
        }
        numbers = ", ".join(f"{key} {with_error(*pair)}" for key, pair in pairs.items())
        before, after = found["before"], found["after"]
        print(
            f"  {name}: {numbers}; alone {before['significance']:.1f}σ; "
            f"r {before['correlation']:+.3f} → {after['correlation']:+.3f}; "
            f"p {before['p_value']:.2g} → {after['p_value']:.2g}; {found['trend']}"
        )
    for warning in summary["warnings"]:
        print(f"  warning: {warning}")


def run_clean(config: Path, output: Path, *options: str) -> dict[str, Any]:
    def cpu() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start = cpu()
    print(hybrid_mpi("clean", config, "-o", output, "--overwrite", *options, expect=0, timeout=3600).stdout)
    print(f"{output.name}: {cpu() - start:.0f} s of CPU")
    return json.loads((output / "summary.json").read_text())


def sdss(folder: Path) -> None:
    table = sdss_survey()
    config = write_config(folder / "sdss.toml", table | {"mocks": 100})
    summary = run_clean(config, folder / "defaults", "--compare", "adaptive", "hybrid", "additive")
    show("defaults", summary)
    for method, found in summary["comparison"].items():
        trends = (f"{name} {x['rms']:.1%}, p = {x['p_value']:.2g}" for name, x in found["templates"].items())
        print(f"  {method}: {'; '.join(trends)}")
    kept = table | {"mocks": 100, "sky": table["sky"] | {"depleted_edge": "keep"}}
    with_edge = write_config(folder / "edge.toml", kept)
    show("additive, with the depleted edge", run_clean(with_edge, folder / "edge", "--method", "additive"))


def injection(folder: Path) -> None:
    counts, mask, templates = sdss_arrays()
    plain = clean_map(counts, mask, templates, seed=1, method="additive", settings=UNSCALED)
    show("as observed", plain.summary)
    for name, template in templates.items():
        more = with_contaminants(counts, template, plain.mask > 0, INJECTED)
        # The same pixels, and the same n̄ as the unit of ζ.
        settings = {"sky": {"rescale": "none", "outlier_sigma": False}}
        mean = plain.summary["mean_count"]["value"]
        found = clean_map(
            more, plain.mask, templates, seed=1, method="additive", mean_count=mean, settings=settings
        )
        show(f"with {INJECTED} of {name} added", found.summary)
        for other, after in found.summary["templates"].items():
            moved = after["zeta_with_all"] - plain.summary["templates"][other]["zeta_with_all"]
            print(f"  zeta_with_all of {other} moves by {moved:+.4f} ± {after['zeta_with_all_error']:.4f}")


def spikes(folder: Path) -> None:
    counts, mask, templates = sdss_arrays()
    options: dict[str, Any] = {"seed": 1, "method": "additive", "mocks": 40}
    plain = clean_map(counts, mask, templates, **options)
    spiked = templates | {"stars": with_spikes(templates["stars"], plain.mask > 0)}
    show("as observed", plain.summary)
    show(f"{SPIKES} pixels of stars at 100σ", clean_map(counts, mask, spiked, **options).summary)
    kept = {"sky": {"outlier_sigma": False}}
    show("the same, not masked", clean_map(counts, plain.mask, spiked, settings=kept, **options).summary)


def two_mrs(folder: Path) -> None:
    for name, summary in run_clean(two_mrs_config(folder), folder / "2mrs")["shells"].items():
        show(f"2MRS, {name}", summary)


def main() -> None:
    parts = {"sdss": sdss, "injection": injection, "spikes": spikes, "2mrs": two_mrs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, help="keep the output in this folder")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    sdss_survey()  # stops with a message if the reference data is absent
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.output or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.parts or parts:
            parts[name](folder)


if __name__ == "__main__":
    main()
