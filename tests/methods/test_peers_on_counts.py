"""The peers as `clean` uses them: on a map of counts, with uneven coverage and no known n̄."""

import numpy as np
import pytest
from small_survey import QUICK, small_pipeline

from hybrid_mpi import InputError, clean_map

pytestmark = pytest.mark.slow

QUICKER = {"hybrid": {"null_mocks": 20}, "network": {"members": 1, "folds": 3}}


@pytest.fixture(scope="module")
def arrays():
    pipeline = small_pipeline(["none"], {"clean": {}})
    survey, footprint = pipeline.survey, pipeline.survey.footprint
    expected = 30 * footprint.coverage * pipeline.sky(0) * (1 + 0.2 * survey.templates[0])
    counts = footprint.expand(np.random.default_rng(0).poisson(expected))
    templates = dict(zip(survey.names, map(footprint.expand, survey.templates), strict=True))
    return counts, footprint.expand(footprint.coverage), templates


@pytest.mark.parametrize("method", ["deprojection", "isd", "enet", "likelihood", "forest", "network"])
def test_the_trend_is_removed(arrays, method):
    counts, mask, templates = arrays
    cleaned = clean_map(*arrays, seed=1, method=method, mocks=20, settings=QUICK | QUICKER)
    inside = cleaned.mask > 0
    before = np.corrcoef(counts[inside] / mask[inside], templates["fwhmg"][inside])[0, 1]
    after = np.corrcoef(cleaned.delta[inside], templates["fwhmg"][inside])[0, 1]
    assert abs(after) < 0.3 * before


def test_oracle_cannot_clean_a_real_map(arrays):
    with pytest.raises(InputError, match="oracle"):
        clean_map(*arrays, seed=1, method="oracle")
