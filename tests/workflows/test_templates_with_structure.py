"""A template that holds some of the true δ: in an observed map, and as a scenario of `run`."""

import tomllib

import healpy as hp
import numpy as np
import pytest

import hybrid_mpi
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.workflows.loading import load_experiment
from tools.studies.observed_skies import simulated_sky

pytestmark = pytest.mark.slow

SKY = simulated_sky(16, wide=True)
FULL = SKY.footprint.expand


@pytest.fixture(scope="module")
def config():
    rng = stream(0, "structure")
    density = SKY.field.draw(rng)
    sources = SKY.red_field(3, rng, cut=5) + 0.15 * (SKY.unit(density) + rng.standard_normal(len(density)))
    kappa = {
        "map": FULL(density - 1 + 0.05 * rng.standard_normal(len(density))),
        "mask": FULL(density * 0 + 1),
    }
    return {
        "mocks": 20,
        "sky": {"nside": 16, "mask": kappa["mask"], "frame": "equatorial", "outlier_sigma": False},
        "templates": {"sources": FULL(sources), "seeing": FULL(SKY.templates["fwhmg"])},
        "hybrid": {"null_mocks": 20},
        "shells": {"g": {"counts": FULL(rng.poisson(2000 * (density + 0.02 * SKY.templates["fwhmg"])))}},
        "clean": {"method": "additive", "tracers": {"kappa": kappa | {"pixel_window": False}}},
    }


def test_an_outside_map_finds_it_and_its_signal_is_kept(config, tmp_path):
    summary = hybrid_mpi.clean(config, tmp_path / "out")
    found, pair = summary["shells"]["g"]["outside_correlations"], summary["spectra"]["pairs"]["g*kappa"]
    assert found["sources"]["significance"] > 8
    assert found["sources"]["action"] == "smoothed"
    assert found["seeing"]["action"] == "kept"
    assert any("sources correlates with kappa" in text for text in summary["warnings"])
    np.testing.assert_allclose(pair["debiased"][1:], pair["before"][1:], rtol=0.05)
    forecast = tomllib.loads((tmp_path / "out" / "forecast.toml").read_text())
    assert forecast["shells"]["g"]["templates"]["sources"]["smooth"] == found["sources"]["fwhm"]


def test_without_one_its_share_is_told_apart_from_that_of_contamination(config):
    settings = {"sky": {"outlier_sigma": False}, "hybrid": config["hybrid"]}
    maps = config["shells"]["g"]["counts"], config["sky"]["mask"], config["templates"]
    result = hybrid_mpi.clean_map(*maps, seed=1, method="additive", mocks=20, settings=settings)
    taken = result.summary["clustering_taken"]
    assert [found["looks_like_structure"] for found in taken.values()] == [True, False]
    assert any("looks like real structure" in text for text in result.summary["warnings"])
    density, ell = (
        np.where(result.mask > 0, maps[0] / maps[0][result.mask > 0].mean() - 1, 0),
        np.arange(8, 33),
    )
    before, after = (hp.anafast(each, iter=0)[ell] for each in (density, result.delta * result.mask))
    weights = (2 * ell + 1) / SKY.field.achieved[ell]
    lost = 1 - weights @ after / (weights @ before)
    assert sum(found["share"] for found in taken.values()) == pytest.approx(lost, rel=0.2)


@pytest.mark.parametrize("leak", [0.5, 1.0])
def test_a_leak_costs_deprojection_what_least_squares_predicts(leak):
    table = {
        "methods": ["none", "deprojection"],
        "sky": {"nside": 16, "mask": FULL(SKY.footprint.coverage), "spectrum": SKY.field.achieved},
        "templates": {"seeing": FULL(SKY.templates["fwhmg"])},
        "hybrid": {"null_mocks": 20},
        "scenarios": {"leaky": {"leak": {"seeing": leak}}},
    }
    experiment, _ = load_experiment(config_from_table(table))
    experiment.calibrate()
    (pipeline,) = experiment.shells.values()
    for mock in range(2):
        (observed,) = experiment.observe("leaky", mock, experiment.skies(mock)).values()
        left = pipeline.clean(observed, "deprojection").galaxies.density.var() / observed.sky.var()
        # The template's chance correlation with δ is about 1/√pixels.
        assert left == pytest.approx(1 / (1 + leak**2), abs=4 / np.sqrt(SKY.footprint.size))
