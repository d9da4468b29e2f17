"""The user's own bands, through `run` and `clean` to every file and report."""

import tomllib

import healpy as hp
import numpy as np
import pytest
import sacc

import hybrid_mpi
from hybrid_mpi.config.load import load_config
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.spectra import Bandpowers, PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms

EDGES = [6, 9, 14, 24, 40]  # they start above ℓ = 2, and end above 2·Nside
LOWER, UPPER = EDGES[:-1], [edge - 1 for edge in EDGES[1:]]
X, _, Z = hp.pix2vec(16, np.arange(3072))
TABLE = {"mocks": 20, "spectra": {"band_edges": EDGES}, "hybrid": {"null_mocks": 20}}
HISTOGRAM = (np.linspace(0.2, 0.6, 5), [1.0, 3, 2, 1])


def coupling(observed):
    pixels = np.flatnonzero(observed)
    return PseudoSpectra(Transforms(Footprint(16, pixels, np.ones(len(pixels))))).coupling()


def test_power_outside_the_bands_does_not_leak_into_them():
    matrix = coupling(Z > 0.2)
    bands = Bandpowers.chosen(matrix, 39, EDGES)
    spectrum = np.repeat([0, 100, 4, 3, 2, 1, 50], np.diff([0, 2, *EDGES, 48]))
    assert list(bands.edges) == EDGES
    assert bands(matrix @ spectrum) == pytest.approx([4, 3, 2, 1])
    assert bands.windows @ spectrum == pytest.approx([4, 3, 2, 1])


def test_bands_too_narrow_for_the_footprint_are_refused():
    with pytest.raises(hybrid_mpi.InputError, match=r"spectra\.band_edges: .* Widen the narrowest"):
        Bandpowers.chosen(coupling(Z > 0.9), 32, range(2, 30))


@pytest.mark.parametrize(
    ("spectra", "message"),
    [
        ({"band_edges": [0, 10]}, "from 2 up"),
        ({"band_edges": [2, 12, 12]}, "rising"),
        ({"band_edges": [2, 49]}, "band_edges: the last band's end, ℓ = 48 is above"),
        ({"band_edges": EDGES, "lmax": 30}, "raise or remove lmax"),
        ({"band_edges": EDGES, "band_width": 5}, "keep one"),
    ],
)
def test_bad_edges_are_refused(spectra, message):
    with pytest.raises(hybrid_mpi.InputError, match=message):
        load_config({"sky": {"nside": 16}, "spectra": spectra})


@pytest.mark.slow
def test_a_cleaning_and_its_forecast_have_these_bands_and_draw_n_of_z(tmp_path):
    counts = np.random.default_rng(2).poisson(30, (2, 3072))
    shells = {
        "a": {"counts": counts[0], "redshift": HISTOGRAM},
        "b": {"counts": counts[1], "mask": 1.0 * (Z > -0.3)},
    }
    tracers = {"k": {"map": np.random.default_rng(3).normal(size=3072), "pixel_window": False}}
    sky = {"nside": 16, "mask": 1.0 * (Z > -0.8)}
    clean = {"method": "additive", "tracers": tracers}
    table = TABLE | {"sky": sky, "templates": {"x": X}, "shells": shells, "clean": clean}
    summary = hybrid_mpi.clean(table, out := tmp_path / "out", quiet=True)
    for bands in (summary["spectra"], summary["shells"]["b"]["bandpowers"]):
        assert (bands["lower"], bands["upper"]) == (LOWER, UPPER)
    data = sacc.Sacc.load_fits(str(out / "spectra.sacc"))
    assert list(data.get_ell_cl("cl_00", "k", "b")[0]) == list(np.add(LOWER, UPPER) / 2)
    assert np.loadtxt(out / "a/bandpowers.txt")[:, 1:3].T.tolist() == [LOWER, UPPER]
    assert tomllib.loads((out / "forecast.toml").read_text())["spectra"]["band_edges"] == EDGES
    load_config(out / "forecast.toml")
    assert hybrid_mpi.Results(out / "forecast.h5").bandpower_ranges.T.tolist() == [LOWER, UPPER]
    for page, drawn in {"report.html": True, "a/report.html": True, "b/report.html": False}.items():
        assert ("The redshift distributions as they were read" in (out / page).read_text()) == drawn


@pytest.mark.slow
def test_a_run_has_these_bands_in_its_summary_and_draws_n_of_z(tmp_path):
    shell = {"redshift": HISTOGRAM, "spectrum": 1e-3 / np.arange(1, 49), "mock_mean_count": 30}
    table = TABLE | {"mocks": 3, "methods": ["none"], "sky": {"nside": 16}, "shells": {"a": shell}}
    results = hybrid_mpi.run(table | {"scenarios": {"x": {}}}, tmp_path / "out.h5", quiet=True)
    assert results.bandpower_ranges.T.tolist() == [LOWER, UPPER]
    assert results.default_bands[0][0] == 6
    z, nz = hybrid_mpi.figures(results)["survey-redshifts"].axes[0].lines[0].get_data()
    assert np.interp([0.25, 0.35, 0.45, 0.55], z, nz) == pytest.approx(np.array(HISTOGRAM[1]) / 0.7, rel=1e-4)
