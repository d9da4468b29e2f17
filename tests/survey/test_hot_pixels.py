"""Counts that no lognormal sky can have are found, and true clusters are not."""

import healpy as hp
import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.config.settings import SkySettings
from hybrid_mpi.survey import hot_pixels
from hybrid_mpi.survey.hot_pixels import find_hot_pixels
from hybrid_mpi.survey.preparation import RawSurvey, prepare_survey
from tools.studies.clean_calibration import simulated_survey

SURVEY = simulated_survey(32)
FOOTPRINT = SURVEY.footprint


def counts(seed, mean=100, **contamination):
    return SURVEY.counts(seed, mean, **contamination)[FOOTPRINT.pixels]


def found(observed, variance=None):
    return [each.pixel for each in find_hot_pixels(observed, variance, FOOTPRINT)]


@pytest.mark.parametrize("mean", [0.2, 5, 1000])
def test_few_clean_skies_lose_a_pixel(mean):
    assert sum(bool(found(counts(seed, mean))) for seed in range(40)) <= stats.binom.isf(0.01, 40, 0.02)


def test_strong_contamination_is_not_taken_for_hot_pixels():
    factor = np.exp(0.3 * SURVEY.unit["stars"] - 0.2 * SURVEY.unit["fwhmg"])
    assert sum(bool(found(counts(seed, factor=factor))) for seed in range(20)) <= 1


@pytest.mark.parametrize("most_pixels", [10**6, 300])
def test_a_pixel_of_ten_times_the_mean_is_found_wherever_it_lies(most_pixels, monkeypatch):
    monkeypatch.setattr(hot_pixels, "MOST_PIXELS", most_pixels)
    for seed, place in enumerate(range(0, FOOTPRINT.size, 97)):
        observed = counts(seed)
        observed[place] = 1000
        assert found(observed) == [FOOTPRINT.pixels[place]]


def test_hot_neighbours_and_a_far_hotter_pixel_do_not_hide_each_other():
    observed = counts(0)
    observed[[400, 401, 402, 700]] = 1200, 1200, 1200, 10**6
    assert sorted(found(observed)) == FOOTPRINT.pixels[[400, 401, 402, 700]].tolist()


def test_weights_count_as_the_galaxies_that_carry_them():
    observed = counts(0, 5)
    variance = observed.copy()
    observed[[300, 600]] = 150
    variance[[300, 600]] = 150**2, 150  # one galaxy of weight 150, and 150 galaxies
    assert found(0.37 * observed, 0.37**2 * variance) == [FOOTPRINT.pixels[600]]


@pytest.mark.parametrize(("action", "lost"), [(None, 1), ("keep", 0)])
def test_the_survey_masks_or_keeps_it_and_gives_its_position(action, lost):
    observed = counts(0)
    observed[500] = 1000
    raw = RawSurvey(FOOTPRINT, {"zpt": SURVEY.unit["zpt"]}, SURVEY.field.achieved, observed, frame="galactic")
    survey = prepare_survey(raw, SkySettings(nside=32, hot_pixels=action))
    assert survey.footprint.size == FOOTPRINT.size - lost
    (hot,), (warning,) = raw.record.hot_pixels, raw.record.warnings
    lon, lat = hp.pix2ang(32, FOOTPRINT.pixels[500], lonlat=True)
    assert (hot.lon, hot.lat, hot.count) == pytest.approx((lon, lat, 1000))
    assert f"l {lon:.1f}°, b {lat:.1f}°" in warning
    assert ("are masked" if lost else "are kept") in warning
