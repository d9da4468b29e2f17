import numpy as np
import pytest

from hybrid_mpi.survey.builtin import builtin_maps
from tools.support.reference_setup import TEMPLATES


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_resembles_the_paper_s_survey(seed):
    footprint, templates = builtin_maps(64, seed)
    assert 2900 < footprint.square_degrees < 4000
    assert footprint.pixels.max() < 6 * 64**2  # north of the equator
    assert set(templates) == set(TEMPLATES)
    assert min(values.min() for values in templates.values()) > 0

    def correlation(first, second):
        return np.corrcoef(templates[first], templates[second])[0, 1]

    assert correlation("ebv", "ebvPlanck") > 0.9
    assert correlation("m50s", "depth2fwhm") > 0.7
    assert correlation("stars", "ebv") > 0.3
    assert abs(correlation("fwhmg", "ebv")) < 0.2


def test_the_seed_decides_it():
    first, again, other = (builtin_maps(16, seed)[1]["fwhmg"] for seed in (5, 5, 6))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
