"""A low edge is the mask's fault only if the templates do not explain it."""

import numpy as np
import pytest
from scipy.special import ndtr

from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.edges import depleted_edge
from tools.studies.clean_real_maps import sdss_arrays
from tools.studies.measured_spectrum import RealisticCase

SKY = Transforms(Footprint.full_sky(32))
ELL = np.arange(96)
DUST, SEEING = (
    field / field.std()
    for field in (
        SKY.gaussian_field(SKY.amplitudes((ELL + 3.0) ** -3.5), np.random.default_rng(k)) for k in range(2)
    )
)
PIXELS = np.flatnonzero(DUST < 0.8)  # an exact mask, cut where the dust gets bad
FOOTPRINT = Footprint(32, PIXELS, np.ones(len(PIXELS)))
FIELD = LognormalField(Transforms(FOOTPRINT), 2e-5 * (ELL > 1))
TEMPLATES = [DUST[PIXELS], SEEING[PIXELS], 1.0 * (SEEING[PIXELS] > 1), np.ones(len(PIXELS))]
RESPONSES = {
    "exponential": np.exp(-0.6 * DUST),
    "saturating": ndtr(2 * (0.9 - DUST)),
    "turnover": np.exp(-0.4 * (DUST + 0.5) ** 2),
    "joint": ndtr(1.5 * (0.9 - DUST) + 0.4 * SEEING),
}


def counts(seed, response):
    rng = np.random.default_rng(seed)
    return rng.poisson(40 * FIELD.draw(rng) * RESPONSES[response][PIXELS]).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("response", RESPONSES)
def test_an_edge_that_the_templates_explain_is_kept(response):
    for seed in range(10):
        assert depleted_edge(counts(seed, response), FOOTPRINT) is not None
        assert depleted_edge(counts(seed, response), FOOTPRINT, TEMPLATES) is None


@pytest.mark.parametrize("response", RESPONSES)
def test_a_rim_on_top_of_the_response_is_found(response):
    edge, _ = depleted_edge(counts(0, response), FOOTPRINT)
    found, ratio = depleted_edge(counts(0, response) * np.where(edge, 0.7, 1), FOOTPRINT, TEMPLATES)
    np.testing.assert_array_equal(found, edge)
    assert ratio == pytest.approx(0.7, rel=0.1)  # the margin that the test of an edge allows


def test_a_template_that_marks_the_rim_does_not_excuse_it():
    edge, _ = depleted_edge(counts(0, "exponential"), FOOTPRINT)
    observed = counts(0, "exponential") * np.where(edge, 0.7, 1)
    assert depleted_edge(observed, FOOTPRINT, [*TEMPLATES, 1.0 * edge]) is not None


@pytest.mark.slow
def test_the_exact_mask_of_quaia_loses_nothing(shared_data):
    case = RealisticCase("quaia-selection")
    samples = [case.counts(seed) for seed in range(12)]
    assert sum(depleted_edge(sample, case.footprint) is not None for sample in samples) > 8
    assert not any(depleted_edge(sample, case.footprint, case.templates.values()) for sample in samples)


def test_the_rim_of_sdss_is_found(shared_data):
    observed, mask, templates = sdss_arrays()
    pixels = np.flatnonzero(mask > 0)
    footprint = Footprint(128, pixels, mask[pixels])
    edge, ratio = depleted_edge(
        observed[pixels], footprint, [values[pixels] for values in templates.values()]
    )
    assert (edge.sum(), ratio) == (1927, pytest.approx(0.47, abs=0.01))
