"""Two simulated shells far apart in redshift, which share a contaminant that no template describes."""

import healpy as hp
import numpy as np
import pytest

import hybrid_mpi
from hybrid_mpi.sky.pixel_window import pixel_window

pytestmark = pytest.mark.slow

NSIDE = 16
SHELLS = {"a": {"redshift": [0.2, 0.04], "bias": 1.2}, "c": {"redshift": [0.6, 0.05], "bias": 1.8}}
LON, LAT = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
ECLIPTIC_LATITUDE = hp.Rotator(coord="GE")(LON, LAT, lonlat=True)[1]


def cleaned(folder, shared, templates=None):
    pytest.importorskip("camb")
    rng, shells = np.random.default_rng(3), {}
    theory = hybrid_mpi.theory(SHELLS, 3 * NSIDE - 1)
    for name, keys in SHELLS.items():
        spectrum = theory[name, name] * pixel_window(NSIDE) ** 2
        white = rng.standard_normal(2 * hp.Alm.getsize(3 * NSIDE - 1)).view(complex) / np.sqrt(2)
        sky = 1 + hp.alm2map(hp.almxfl(white, np.sqrt(spectrum)), NSIDE)
        shells[name] = {"redshift": keys["redshift"], "counts": rng.poisson(5000 * (sky + shared))}
    config = {
        "mocks": 20,
        "sky": {"nside": NSIDE, "mask": 1.0 * (np.abs(LAT) > 15), "frame": "galactic"},
        "templates": {"idle": rng.standard_normal(len(LAT)), **(templates or {})},
        "hybrid": {"null_mocks": 20},
        "shells": shells,
        "clean": {"method": "additive"},
    }
    return hybrid_mpi.clean(config, folder / "out")


SCANNING = 0.004 * (np.abs(ECLIPTIC_LATITUDE) - 33)


def test_a_shared_contaminant_fails_the_latitude_the_shape_and_the_pair(tmp_path):
    summary = cleaned(tmp_path, SCANNING)
    assert not summary["verdict"]["passed"]
    assert {"a*c", "a: ecliptic latitude", "c: theory's shape"} <= set(summary["verdict"]["remaining"])
    trend = summary["shells"]["c"]["null_tests"]["ecliptic_latitude"]["after"]
    assert trend["rms"] == pytest.approx(SCANNING[np.abs(LAT) > 15].std(), rel=0.15)
    warnings, page = "\n".join(summary["warnings"]), (tmp_path / "out" / "report.html").read_text()
    for cause in ("abs(elat)", "f_NL", "magnification"):
        assert cause in warnings
    assert "barely overlap" in page


def test_the_advised_formula_mends_all_three(tmp_path):
    summary = cleaned(tmp_path, SCANNING, {"scanning": {"formula": "abs(elat)"}})
    assert summary["verdict"]["remaining"] == []
    assert summary["pair_tests"]["a*c"]["trend"] == "removed"
    assert summary["shells"]["c"]["null_tests"]["theory_shape"]["trend"] == "removed"
