"""A large map's weights, which come from its binned copy and the differences within the bins."""

import json
from functools import partial
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import hybrid_mpi
from hybrid_mpi.common import console
from hybrid_mpi.common.resources import Limit
from hybrid_mpi.config.load import load_config
from hybrid_mpi.config.settings import SkySettings
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.preparation import RawSurvey, prepare_survey
from hybrid_mpi.workflows.clean_inputs import load
from tools.support.deep_survey import FORMS, write_deep_survey

NSIDE = 64


@pytest.fixture(scope="module", autouse=True)
def every_limit_lowered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hybrid_mpi.sky.binning.MOST_PIXELS", 2000)
        patch.setattr("hybrid_mpi.files.maps.assemble.MOST_DOUBLES", 1000)
        patch.setattr("hybrid_mpi.products.map_files.FINEST_FULL_SKY", NSIDE // 2)
        patch.setattr("hybrid_mpi.products.map_files.ROWS_AT_ONCE", 5000)
        yield


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    table, pixels, response = write_deep_survey(tmp_path_factory.mktemp("deep"), NSIDE, FORMS[0], templates=4)
    return table | {"mocks": 20, "hybrid": {"null_mocks": 20}}, pixels, response


@pytest.fixture(scope="module")
def weights(survey, tmp_path_factory):
    """The folder, and the Nside of every transform that it took."""
    folder, transformed = tmp_path_factory.mktemp("weights"), set()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("analyse", "synthesise"):

            def noted(self, values, transform=getattr(Transforms, name)):  # noqa: B008
                transformed.add(self.footprint.nside)
                return transform(self, values)

            patch.setattr(Transforms, name, noted)
        hybrid_mpi.clean(survey[0], folder, weights_only=True, quiet=True, in_process=True)
    return folder, transformed


def test_the_weights_take_no_transform_of_the_pixels(weights):
    assert max(weights[1]) == NSIDE // 2


def test_the_weights_remove_the_response_of_single_pixels(survey, weights):
    _, pixels, response = survey
    found = hp.read_map(weights[0] / "weights.fits", field=1)[pixels]
    used = found > 0
    assert used.mean() > 0.98
    # What varies within the bins is out of the binned fit's reach.
    parents = np.unique(hp.ring2nest(NSIDE, pixels[used]) // 4, return_inverse=True)[1]

    def within_bins(values):
        return np.std(values - (np.bincount(parents, values) / np.bincount(parents))[parents])

    before, after = np.log(response[used]), np.log((response * found)[used])
    assert after.std() < 0.2 * before.std()
    assert within_bins(after) < 0.2 * within_bins(before)
    trends = json.loads((weights[0] / "summary.json").read_text())["templates"]["property0"]
    assert trends["after"]["rms"] < 0.3 * trends["before"]["rms"]


def test_the_weights_name_a_template_whose_finest_structure_is_noise(tmp_path):
    rng, size = np.random.default_rng(0), 12 * NSIDE**2
    depth = hp.ud_grade(rng.standard_normal(12 * 16**2), NSIDE)
    sky = {"counts": rng.poisson(500 * np.exp(0.1 * depth)), "mask": 1.0 * (np.arange(size) < 7000)}
    sky["nside"] = NSIDE
    table = {"sky": sky, "templates": {"depth": depth + rng.standard_normal(size)}}
    summary = hybrid_mpi.clean(table, tmp_path, weights_only=True, quiet=True, in_process=True)
    assert any("The slope of depth differs" in text for text in summary["warnings"])


@pytest.mark.slow
def test_a_whole_cleaning_gives_the_same_maps_on_the_full_sky(survey, weights, tmp_path):
    hybrid_mpi.clean(survey[0], tmp_path, quiet=True, in_process=True)
    for name in ("corrected.fits", "weights.fits", "mask.fits"):
        ours, whole = (hp.read_map(folder / name, field=None) for folder in (weights[0], tmp_path))
        np.testing.assert_array_equal(ours, whole)
    layouts = [fits.getval(folder / "weights.fits", "INDXSCHM", 1) for folder in (weights[0], tmp_path)]
    assert layouts == ["EXPLICIT", "IMPLICIT"]


@pytest.mark.slow
def test_partial_fits_files_give_the_same_weights_and_long_steps_show_progress(
    weights, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(console, "LINE_PAUSE", 0)
    table = write_deep_survey(tmp_path, NSIDE, FORMS[1], templates=4)[0]
    hybrid_mpi.clean(table, tmp_path / "out", weights_only=True)
    assert (tmp_path / "out/weights.fits").read_bytes() == (weights[0] / "weights.fits").read_bytes()
    said = capsys.readouterr().err
    assert "Reading the templates' files: 3 of 4." in said
    assert "Calibrating" not in said


@pytest.mark.parametrize(("level", "spread"), [(3e20, 0.3), (1e-25, 0.3), (30, 3e-5)])
def test_single_precision_changes_no_template_whatever_its_unit(level, spread):
    rng, footprint = np.random.default_rng(0), Footprint.full_sky(16)
    deviates = rng.standard_normal(footprint.size)
    counts = rng.poisson(1000 * np.exp(0.05 * deviates)).astype(float)
    deviates[:3] = 9
    stored = (level * np.exp(spread * deviates)).astype("f4")
    single, double = (
        prepare_survey(RawSurvey(footprint, {"t": x}, np.ones(48), counts), SkySettings(nside=16))
        for x in (stored, stored.astype(float))
    )
    assert footprint.size - 3 >= single.footprint.size == double.footprint.size
    np.testing.assert_allclose(single.templates, double.templates, atol=1e-6)


def test_a_template_that_single_precision_has_coarsened_is_named():
    rng, footprint = np.random.default_rng(0), Footprint.full_sky(16)
    templates = {
        name: rng.normal(57000, x, footprint.size).astype("f4") for name, x in (("a", 0.02), ("b", 2))
    }
    prepare_survey(raw := RawSurvey(footprint, templates, np.ones(48)), SkySettings(nside=16))
    assert [text.split()[0] for text in raw.record.warnings] == ["templates.a"]


def test_a_map_that_fits_only_for_its_weights_is_refused_with_that_advice(survey, tmp_path, monkeypatch):
    limit = Limit(("host", "job"), "the job's limit", size=3_000_000, used=0)
    monkeypatch.setattr("hybrid_mpi.files.limits.memory_limits", lambda: [limit])
    with pytest.raises(hybrid_mpi.InputError, match="`clean --weights-only` needs far less"):
        hybrid_mpi.clean(survey[0], tmp_path, quiet=True)
    assert load(load_config(survey[0]), weights_only=True).shells[0].survey.for_weights
    # A small map gets the whole set-up, so its weights need as much.
    monkeypatch.setattr("hybrid_mpi.sky.binning.MOST_PIXELS", 10_000)
    with pytest.raises(hybrid_mpi.InputError, match=r"sky\.nside = 32"):
        load(load_config(survey[0]), weights_only=True)


def test_a_step_is_named_only_after_a_long_silence(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with (own := console.Console()).tracking():
        for clock.now in (5, 11, 12):
            console.begin_step(f"At {clock.now}")
        clock.now = 20
        own.say("Another line.")
        for clock.now in (25, 31):
            console.begin_step(f"At {clock.now}")
    assert capsys.readouterr().err.splitlines() == ["At 11.", "Another line.", "At 31."]


def test_trends_that_were_filtered_on_the_pixels_are_not_mixed_with_binned_ones(tmp_path, monkeypatch):
    table = {"sky": {"nside": NSIDE}, "methods": ["none"], "trends": {}, "hybrid": {"null_mocks": 20}}
    run = partial(hybrid_mpi.run, table | {"scenarios": {"clean": {}}}, quiet=True, in_process=True)
    run(tmp_path / "binned.h5", mocks=1)
    run(tmp_path / "binned.h5", mocks=2)
    with monkeypatch.context() as patch:
        patch.setattr("hybrid_mpi.sky.binning.MOST_PIXELS", np.inf)
        run(tmp_path / "whole.h5", mocks=1)
    with pytest.raises(hybrid_mpi.InputError, match="trends are filtered is not set in the file"):
        run(tmp_path / "whole.h5", mocks=2)
