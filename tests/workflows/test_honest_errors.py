"""`clean` on contamination that no line describes, and with methods that fail in their own ways."""

import numpy as np
import pytest

from hybrid_mpi import Correction, Flag, Method, clean_map
from hybrid_mpi.cleaning.forecast import wild_mocks
from hybrid_mpi.config.load import config_from_table
from tools.studies.clean_calibration import simulated_survey

pytestmark = pytest.mark.slow

SURVEY = simulated_survey(32)
MEAN, MOCKS = 200, 40
SEEING, ZPT = SURVEY.unit["fwhmg"], SURVEY.unit["zpt"]
CURVED = np.exp(0.25 * SEEING - 0.15 * SEEING**2)


class Knowing(Method):
    """Divides by the true curved response."""

    def clean(self, observation, rng):
        return Correction(CURVED / CURVED.mean(), np.zeros_like(CURVED))


class Harmful(Method):
    def clean(self, observation, rng):
        return Correction(np.ones_like(SEEING), 0.6 * np.sign(np.sin(np.arange(len(SEEING)))))


class Moody(Method):
    """Runs away on a share of the mocks, and does nothing otherwise."""

    share = 0.03

    def clean(self, observation, rng):
        is_mock = abs(observation.density.mean() - 1) > 1e-9
        return Correction(np.ones_like(SEEING), 5 * SEEING * (is_mock and rng.random() < self.share))


class Moodier(Moody):
    share = 0.3


class Lucky(Method):
    """Calls the contamination additive, and is sure of it on the observed map alone."""

    def clean(self, observation, rng):
        is_mock = abs(observation.density.mean() - 1) > 1e-9
        epsilon = np.array([np.mean(observation.density * SEEING), 0])
        flags = Flag.SPLIT_UNKNOWN if is_mock else Flag.NONE
        return Correction(
            np.ones_like(SEEING), epsilon[0] * SEEING, epsilon=epsilon, beta=0 * epsilon, flags=flags
        )


def clean(counts, method, seed=1, mocks=MOCKS, clean=None, **sky):
    plugins = {name: f"{__name__}:{name}" for name in ("Knowing", "Harmful", "Moody", "Moodier", "Lucky")}
    sky = {"rescale": "none", "outlier_sigma": False} | sky
    settings = {"sky": sky, "hybrid": {"null_mocks": MOCKS}, "plugins": plugins, "clean": clean or {}}
    templates = {name: SURVEY.templates[name] for name in ("fwhmg", "zpt")}
    return clean_map(counts, SURVEY.mask, templates, seed=seed, method=method, mocks=mocks, settings=settings)


def warned(result, words):
    return any(words in text for text in result.summary["warnings"])


@pytest.mark.parametrize(
    ("table", "method"),
    [({}, "flexible"), ({"adaptive": {}}, "adaptive"), ({"adaptive": {}, "clean": {"method": "isd"}}, "isd")],
)
def test_the_default_method(table, method):
    assert config_from_table(table).clean.method == method


def test_the_forecast_holds_the_fitted_map_and_the_mocks_lose_what_a_line_left():
    result = clean(SURVEY.counts(0, MEAN, factor=CURVED), "Knowing")
    forecast, bands = result.summary["forecast"], result.bandpowers
    assert forecast["maps"] == ["multiplicative"]
    # The method undoes exactly what it fitted, so it leaves nothing only if that is what the mocks got.
    assert np.abs(forecast["scatter"]).max() < 1e-6 < 0.2 < np.mean(forecast["uncorrected_bias"])
    truth = bands.windows @ SURVEY.field.achieved
    assert np.abs((bands.debiased - truth) / bands.error("debiased")).max() < 3.5
    assert np.mean(bands.error("debiased") / truth / forecast["statistical_error"]) == pytest.approx(
        1, abs=0.25
    )


def test_flexible_draws_the_response_that_was_put_in():
    summary = clean(SURVEY.counts(0, MEAN, factor=CURVED), None, mocks=20).summary
    at, change, error = (
        np.array(summary["templates"]["fwhmg"]["response"][x]) for x in ("at", "change", "error")
    )
    inner = np.abs(at) < 2
    offset = (1 + change) / np.exp(0.25 * at - 0.15 * at**2)
    assert summary["method"] == "flexible"
    assert (np.abs(offset - np.median(offset[inner])) * (1 + change) < 4 * error + 0.02)[inner].all()
    assert summary["verdict"]["passed"]


def test_a_steep_beta_is_not_called_biased_and_the_mocks_excess_is_explained():
    rng, size = np.random.default_rng(0), 12 * 64**2
    speckle, sky = rng.standard_normal(size), rng.lognormal(0, 0.2, size)
    counts = rng.poisson(2000 * sky * np.exp(0.7 * speckle))
    settings = {"sky": {"outlier_sigma": False}, "hybrid": {"null_mocks": 20}}
    result = clean_map(counts, np.ones(size), {"speckle": speckle}, seed=1, mocks=20, settings=settings)
    found = result.summary["templates"]["speckle"]
    # 1 + β·δM is negative in places, so a part of this β reaches the mocks as a map.
    assert found["beta"] == pytest.approx(0.7, abs=0.05)
    assert abs(found["beta_mock_bias"]) < 0.05
    assert warned(result, "Their spectrum was measured before cleaning")


def test_a_product_that_no_single_trend_shows_is_found():
    result = clean(SURVEY.counts(1, MEAN, added=0.12 * SEEING * ZPT), "additive")
    tests = result.summary["null_tests"]
    assert (tests["products"]["trend"], tests["products"]["after"]["term"]) == ("remains", "fwhmg × zpt")
    assert tests["span"]["trend"] == "remains"
    assert warned(result, "follows the product fwhmg × zpt")
    assert not result.summary["verdict"]["passed"]


def test_a_clean_sky_passes_and_the_verdict_says_what_was_not_tested():
    verdicts = [
        clean(SURVEY.counts(k, MEAN, added=0.1 * SEEING), "additive", k).summary["verdict"] for k in range(8)
    ]
    assert sum(not verdict["passed"] for verdict in verdicts) <= 1  # the chance of more is 2%
    assert any("adds, which this method takes for granted" in text for text in verdicts[0]["not_tested"])


def test_a_correction_that_adds_power_is_flagged():
    result = clean(SURVEY.counts(0, MEAN), "Harmful")
    assert "made_worse" in result.summary["flags"]
    assert warned(result, "Cleaning made the map worse")


@pytest.mark.parametrize(("method", "trusted"), [("Moody", True), ("Moodier", False)])
def test_wild_mocks_set_no_result_and_many_of_them_are_warned_of(method, trusted):
    plain, result = (clean(SURVEY.counts(0, MEAN), name, mocks=60) for name in ("none", method))
    assert result.summary["mocks"] + result.summary["forecast"]["wild_mocks"] == 60 > result.summary["mocks"]
    np.testing.assert_allclose(result.bandpowers.debiased, plain.bandpowers.debiased)
    assert warned(result, "cannot be trusted") != trusted
    assert result.summary["shifts"]["methods"][method]["amplitude"]["shift"] == pytest.approx(0, abs=1e-6)


def test_without_cleaning_the_forecast_still_holds_the_trend():
    assert (
        np.mean(clean(SURVEY.counts(0, MEAN, added=0.3 * SEEING), "none").summary["forecast"]["bias"]) > 0.2
    )


def test_a_pixel_without_a_variance_leaves_the_footprint():
    counts = SURVEY.counts(0, MEAN)
    variance, holes = counts.copy(), SURVEY.footprint.pixels[:5]
    variance[holes] = np.nan
    options = {"method": "none", "mocks": 20, "settings": {"hybrid": {"null_mocks": 20}}}
    result = clean_map(counts, SURVEY.mask, SURVEY.templates, seed=1, count_variance=variance, **options)
    assert not result.mask[holes].any()


def test_ordinary_scatter_is_not_wild():
    rng = np.random.default_rng(0)
    assert not wild_mocks(rng.normal(3, 5, (200, 25)), rng.normal(0, 1, (200, 25))).any()


def test_the_mocks_doubt_about_the_split_counts_and_widens_the_errors():
    counts = SURVEY.counts(0, MEAN, factor=1 + 0.3 * SEEING)
    result, true = clean(counts, "Lucky"), clean(counts, "multiplicative").bandpowers.after
    bands = result.bandpowers
    assert "split_unknown" in result.summary["flags"]
    assert warned(result, "cannot tell additive from multiplicative")
    # The truth is at the far end of the doubt, which is √2 of its rms.
    assert np.median(np.abs(bands.after - true) / bands.doubts["split"]) == pytest.approx(np.sqrt(2), rel=0.3)
    assert (bands.error("debiased") > bands.doubts["split"]).all()


def test_methods_are_compared_and_templates_left_out():
    counts = SURVEY.counts(0, MEAN, factor=CURVED)
    result = clean(counts, "Knowing", clean={"compare": ["additive", "Knowing"]})
    compared = result.summary["comparison"]
    alone = clean(counts, "additive", spectrum=SURVEY.field.achieved).bandpowers.after
    np.testing.assert_allclose(compared["additive"]["bandpowers"]["after"], alone, rtol=0.1)
    assert compared["additive"]["templates"]["fwhmg"]["trend"] == "remains"
    # Its mocks hold the same curve, so they explain the difference.
    assert not compared["additive"]["difference"]["differs"]

    result = clean(counts, "additive", clean={"compare": ["Knowing"]})
    assert result.summary["comparison"]["Knowing"]["difference"]["differs"]
    (without,) = (found for found in result.summary["leave_out"] if found["templates"] == ["fwhmg"])
    bands = result.bandpowers
    np.testing.assert_allclose(without["change"], bands.before - bands.after, atol=0.3 * bands.after.max())
    assert np.sum(without["change"]) > 0
