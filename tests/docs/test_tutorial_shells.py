"""Runs docs/tutorial-shells.md as it is written."""

import json

import healpy as hp
import numpy as np
import pytest

from tools.support.tutorial import PAGE, stale_lines, walk_through


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def walk(folder):
    pytest.importorskip("camb")
    return walk_through(folder, PAGE.with_name("tutorial-shells.md"))


def test_the_quoted_output_is_what_is_printed(walk):
    assert len(walk.outputs) == 2
    for quoted, printed in walk.outputs:
        assert not stale_lines(quoted, printed), printed


def test_it_finds_each_shells_bias(walk, folder):
    truth = [shell["bias"] for shell in json.loads((folder / "sim/truth.json").read_text())["shells"]]
    np.testing.assert_allclose(truth, [1.4, 1.52, 1.64], atol=0.002)
    assert np.abs((walk.names["fit"].x - truth) / walk.names["errors"]).max() < 3


def test_each_cleaned_shell_shows_its_own_true_sky(walk, folder):
    inside = hp.read_map(folder / "cleaned/far/mask.fits") > 0
    cleaned = hp.read_map(folder / "cleaned/far/corrected.fits", field=["DELTA"])[inside]
    near, middle, far = np.corrcoef(cleaned, hp.read_map(folder / "sim/truth.fits", field=None)[:, inside])[
        0, 1:
    ]
    assert near < 0.3 < middle < 0.7 < far


def test_the_shared_galaxies_come_from_the_maps_file(walk, folder):
    shared = json.loads((folder / "cleaned/summary.json").read_text())["spectra"]["shared"]
    assert shared["near*middle"] == pytest.approx(np.exp(-(0.06**2) / (4 * 0.04**2)), abs=0.01)
