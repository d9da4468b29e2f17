"""Observed galaxies, with few mocks. tools/studies/clean_real_maps.py does the same at full size."""

import json

import numpy as np
import pytest

from hybrid_mpi import clean_map
from hybrid_mpi.cli import main
from tools.studies.clean_real_maps import INJECTED, sdss_arrays, two_mrs_config, with_contaminants

pytestmark = pytest.mark.slow

# ζ and its error from an independent prototype.
REFERENCE = {"stars": (-0.058, 0.010), "dust": (-0.055, 0.007)}


def clean(counts, mask, templates, method="additive", sky=None, **options):
    settings = {
        "sky": {"rescale": "none", **(sky or {})},
        "hybrid": {"null_mocks": 30, "xi_mocks": 1, "steps": 10},
        **({"adaptive": {"sweeps": 200}} if method == "adaptive" else {}),
    }
    return clean_map(counts, mask, templates, seed=1, method=method, mocks=20, settings=settings, **options)


@pytest.fixture(scope="module")
def sdss(shared_data):
    return sdss_arrays()


@pytest.fixture(scope="module")
def additive(sdss):
    return clean(*sdss)


def test_sdss_amplitudes_agree_with_the_reference(additive):
    for name, (zeta, error) in REFERENCE.items():
        assert additive.summary["templates"][name]["zeta"] == pytest.approx(zeta, abs=2 * error)


def shares_left(sdss, result):
    """Of each template's correlation with the counts, and of the density's rms over its tenths."""
    counts, _, templates = sdss
    inside = result.mask > 0

    def trend(density, template):
        tenths = np.array_split(density[np.argsort(template)] / density.mean(), 10)
        return np.array([np.corrcoef(density, template)[0, 1], np.std([part.mean() for part in tenths])])

    before = {name: trend(counts[inside], values[inside]) for name, values in templates.items()}
    assert all(correlation < -0.06 for correlation, _ in before.values())
    return {
        name: abs(trend(result.corrected[inside], templates[name][inside]) / before[name]) for name in before
    }


def test_the_default_method_removes_both_sdss_trends(sdss):
    result = clean(*sdss, method=None)
    assert result.summary["method"] == "flexible"
    # Chance alone leaves about a fifth of either correlation, and a third of either rms.
    for correlation, rms in shares_left(sdss, result).values():
        assert correlation < 0.3
        assert rms < 0.5
    assert result.summary["verdict"]["passed"]


@pytest.mark.parametrize("method", ["additive", "hybrid", "adaptive"])
def test_a_linear_method_removes_the_stars_and_is_told_that_it_misses_the_bend_in_dust(
    sdss, additive, method
):
    result = additive if method == "additive" else clean(*sdss, method)
    left = shares_left(sdss, result)
    assert left["stars"].max() < 0.3
    assert left["dust"][0] < 0.6
    assert not result.summary["verdict"]["passed"]


def test_contaminants_added_to_sdss_move_zeta_by_their_amplitude(sdss, additive):
    counts, _, templates = sdss
    more = with_contaminants(counts, templates["stars"], additive.mask > 0, 3 * INJECTED)
    mean = additive.summary["mean_count"]["value"]
    found = clean(more, additive.mask, templates, sky={"outlier_sigma": False}, mean_count=mean).summary[
        "templates"
    ]
    for name, injected in (("stars", 3 * INJECTED), ("dust", 0)):
        moved = found[name]["zeta_with_all"] - additive.summary["templates"][name]["zeta_with_all"]
        assert moved == pytest.approx(injected, abs=found[name]["zeta_with_all_error"])
    # The added stars hide dust from the paper's one-by-one test. The null tests must notice.
    assert (found["dust"]["active"], found["dust"]["trend"]) in ((False, "remains"), (False, "worse"))


def test_2mrs_goes_through_maps_and_clean(shared_data, tmp_path):
    config = two_mrs_config(tmp_path, mocks=20, hybrid={"null_mocks": 40})
    assert main(["clean", str(config), "-o", str(tmp_path / "out")]) == 0
    near, far = json.loads((tmp_path / "out" / "summary.json").read_text())["shells"].values()
    assert near["footprint"]["frame"] == "galactic"
    assert near["bandpowers"]["after"][0] > far["bandpowers"]["after"][0] > 0  # nearby structure looks larger
    assert not any("do not match" in text for shell in (near, far) for text in shell["warnings"])
