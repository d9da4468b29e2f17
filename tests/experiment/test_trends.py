import healpy as hp
import numpy as np
import pytest
from scipy import stats
from small_survey import observed, small_pipeline

from hybrid_mpi.analysis.sampling import chance_of
from hybrid_mpi.experiment.trends import LARGE_SCALE_ELL, _bin_of_each
from hybrid_mpi.sky.binning import Binning


def chances(draw, trials=600, mocks=30):
    mixing = np.random.default_rng(0).normal(size=(9, 9))
    samples = draw((trials, mocks + 1, 9)) @ mixing
    return np.array([chance_of(sample[0], sample[1:]) for sample in samples])


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.01, 0.05, 0.3])
def test_false_alarms_keep_to_their_rate_even_with_few_mocks(level):
    found = chances(np.random.default_rng(1).standard_normal)
    assert stats.binom.ppf(0.001, len(found), 0.6 * level) <= (found < level).sum()
    assert (found < level).sum() <= stats.binom.ppf(0.999, len(found), level)


def test_heavy_tails_do_not_raise_the_rate():
    rng = np.random.default_rng(2)
    found = chances(
        lambda shape: rng.standard_normal(shape) * rng.lognormal(0, 0.6, (*shape[:2], 1)), mocks=200
    )
    assert (found < 0.03).sum() <= stats.binom.ppf(0.999, len(found), 0.03)


def test_a_bias_that_the_mocks_share_is_not_excused():
    mocks = 5 + np.random.default_rng(3).standard_normal((100, 3))
    assert chance_of(np.full(3, 5.0), mocks) < 1e-6


@pytest.mark.parametrize(
    ("values", "sizes"),
    [
        (np.arange(100.0), [10] * 10),
        (np.repeat([0.0, 1], [97, 3]), [97, 3]),
        (np.repeat([0.0, 1], [3, 97]), [3, 97]),
    ],
)
def test_bins_are_equal_unless_values_are(values, sizes):
    assert np.bincount(_bin_of_each(values, 10)).tolist() == sizes


@pytest.mark.parametrize("iterations", [0, 1])
def test_a_cleaned_mock_s_overlaps_are_those_that_healpy_filters_give(iterations):
    tables = {"trends": {"bins": 5}, "spectra": {"iterations": iterations}, "hybrid": {"null_mocks": 20}}
    pipeline = small_pipeline(["additive"], {"s": {"beta": {"ebv": 0.2}, "mean_error": 0.1}}, 20, **tables)
    injection, meter = pipeline.injections["s"], pipeline.estimators.meter
    cleaned = pipeline.clean(pipeline.observe(injection, 0, injection.contamination(0)), "additive")
    footprint, density, weight = pipeline.survey.footprint, cleaned.galaxies.density, meter.regression.weight
    alm = hp.map2alm(footprint.expand(footprint.coverage * (density / footprint.mean(density) - 1)), iter=0)
    taper = np.exp(-((np.arange(len(weight)) / LARGE_SCALE_ELL) ** 4))
    for row, response in ((1, weight), (2, weight * taper)):
        filtered = hp.alm2map(hp.almxfl(alm, response), footprint.nside)[footprint.pixels]
        expected = pipeline.survey.templates @ (footprint.centre(filtered) * footprint.weights)
        for trends in (cleaned.trends, meter(density)):
            assert trends.terms[row, : len(expected)] == pytest.approx(expected, rel=1e-8)


def test_a_large_map_s_overlaps_see_a_product_on_its_finest_scale(monkeypatch):
    sigmas = []
    for most in (10**6, 500):
        monkeypatch.setattr("hybrid_mpi.sky.binning.MOST_PIXELS", most)
        pipeline = small_pipeline(["none"], {"s": {}}, 200, trends={}, hybrid={"null_mocks": 20})
        meter, (seeing, *_) = pipeline.estimators.meter, pipeline.survey.templates
        cells = Binning(pipeline.survey.footprint, 16)
        fine = 0.1 * (seeing**2 - cells.means(seeing**2)[cells.cell])
        column = meter.labels["trends/term"].index("fwhmg × fwhmg")
        found = [meter(observed(pipeline, mock, 1 + fine).density).terms[1, column] for mock in range(60)]
        sigmas.append(np.mean(found) / np.std(found))
    assert meter._binning.side == 2
    assert sigmas[0] > 5
    assert sigmas[1] > 0.8 * sigmas[0]
