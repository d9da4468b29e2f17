import healpy as hp
import numpy as np
import pytest
from scipy.stats import lognorm, skew

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.full_sky import shifts
from hybrid_mpi.survey.load import load_survey

NSIDE = 64
# The Gaussian fields have no cosmic variance; this allows for what the exponential adds in one draw.
TOLERANCE = 0.1


def survey(**sky):
    return load_survey(config_from_table({"sky": {"nside": NSIDE} | sky}).sky, {})[0]


@pytest.fixture(scope="module")
def pair():
    return survey(), survey(full_sky=True)


def test_spectra_match_those_of_the_footprint_by_healpy(pair):
    def band_power(own, first, second):
        maps = (own.footprint.expand(own.templates[own.names.index(name)]) for name in (first, second))
        power = hp.anafast(*maps, iter=0) / own.footprint.f_sky
        return np.add.reduceat(power * (2 * np.arange(len(power)) + 1), [2, 20, 60, 2 * NSIDE])[:-1]

    for names in [("fwhmg", "fwhmg"), ("ebv", "ebv"), ("ebv", "ebvPlanck"), ("noise", "depth3as")]:
        np.testing.assert_allclose(band_power(pair[1], *names), band_power(pair[0], *names), TOLERANCE)


def test_templates_keep_their_correlations_and_skewness(pair):
    cut, full = pair
    assert full.footprint.f_sky == 1
    np.testing.assert_allclose(full.templates.mean(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(full.templates.std(axis=1), 1)
    np.testing.assert_allclose(np.corrcoef(full.templates), np.corrcoef(cut.templates), atol=TOLERANCE / 2)
    tiled = [full.names.index(name) for name in ("zpt", "teffective", "ncombined", "fwhmg")]
    np.testing.assert_allclose(skew(full.templates[tiled], 1), skew(cut.templates[tiled], 1), atol=TOLERANCE)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_shift_of_a_lognormal_is_its_mean_over_its_sigma(sign):
    sky, law = Footprint.full_sky(NSIDE), lognorm(0.25)
    values = law.ppf((np.arange(sky.size) + 0.5) / sky.size)
    found = shifts(sign * (values[None] - values.mean()) / values.std(), sky)
    assert found == pytest.approx(sign * law.mean() / law.std(), rel=0.01)


def test_the_survey_seed_alone_fixes_the_templates():
    first, again = (survey(nside=16, full_sky=True).templates for _ in range(2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, survey(nside=16, full_sky=True, survey_seed=1).templates)


def test_a_sky_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 1000)
    with pytest.raises(InputError, match=r"sky\.full_sky: 14 templates at Nside 16 need"):
        survey(nside=16, full_sky=True)
