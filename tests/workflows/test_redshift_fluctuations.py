"""The redshift fluctuations of a simulated catalogue whose redshifts follow a template and a known field."""

import json

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

from hybrid_mpi.cli import main
from tools.support.commands import hybrid_mpi, write_config
from tools.support.undrawn import drawing

pytestmark = pytest.mark.slow

NSIDE, SLOPE, WIDTH = 16, 0.004, 0.02


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home, rng, size = tmp_path_factory.mktemp("redshifts"), np.random.default_rng(0), 12 * NSIDE**2
    drift, dimming = rng.standard_normal((2, size)).clip(-3, 3)
    modes = rng.standard_normal((2, hp.Alm.getsize(30)))
    field = hp.alm2map(modes[0] + 1j * modes[1], NSIDE)
    field *= 0.002 / field.std()
    pixels = np.repeat(np.arange(size), rng.poisson(60 * np.exp(0.2 * dimming)))
    ra, dec = hp.pix2ang(NSIDE, pixels, lonlat=True)
    redshift = 0.3 + (field + SLOPE * drift)[pixels] + rng.normal(0, WIDTH, len(pixels))
    Table({"RA": ra, "DEC": dec, "Z": redshift}).write(home / "galaxies.fits")
    hp.write_map(home / "templates.fits", [drift, dimming], column_names=["drift", "dimming"], dtype=float)
    np.save(home / "field.npy", field)
    options = ["--nside", NSIDE, "--full-sky", "--redshift", "Z", "-o", home / "maps.fits"]
    assert main(list(map(str, ["maps", home / "galaxies.fits", *options]))) == 0
    table = {
        "mocks": 40,
        "hybrid": {"null_mocks": 20},
        "sky": {"nside": NSIDE, "counts": "maps.fits"},
        "templates": dict.fromkeys(("drift", "dimming"), "templates.fits"),
        "clean": {"method": "multiplicative"},
    }
    config = write_config(home / "clean.toml", table)
    with drawing():
        hybrid_mpi("clean", config, "-o", home / "out", "--compare", "isd", expect=0)
    return home


@pytest.mark.parametrize("estimator", ["I", "II"])
def test_the_drift_is_removed_and_the_true_field_is_left(home, estimator):
    found = json.loads((home / "out/summary.json").read_text())["redshift_fluctuations"][estimator]
    drift, field = found["templates"]["drift"], np.load(home / "field.npy")
    assert drift["slope"] == pytest.approx(SLOPE, abs=4 * drift["slope_error"])
    assert drift["trend"] == "removed"
    assert found["templates"]["dimming"]["trend"] in ("none", "removed")

    cleaned = hp.read_map(home / "out/redshift_fluctuations.fits", field=[f"ARF_{estimator}"])
    assert np.std(cleaned - field) == pytest.approx(WIDTH / np.sqrt(60), rel=0.1)
    true = hp.anafast(field, iter=0)[2:32].reshape(3, 10).mean(axis=1)
    bands = {key: np.array(values) for key, values in found["bandpowers"].items()}
    assert (np.abs(bands["debiased"] - true) < 3 * bands["debiased_error"]).all()
    assert (bands["before"] - true > 3 * bands["debiased_error"])[1:].all()


def test_the_report_has_their_section_and_the_comparison(home):
    page = (home / "out/report.html").read_text("utf-8")
    assert all(f'<h2 id="{section}">' in page for section in ("redshift", "comparison"))
    assert np.loadtxt(home / "out/redshift_bandpowers.txt").shape == (3, 10)
