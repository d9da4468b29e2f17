"""The science of a cleaning, against the truth of simulated surveys."""

import healpy as hp
import numpy as np
import pytest
from conftest import skip_unless

from hybrid_mpi import Correction, InputError, Method, clean_map
from hybrid_mpi.common.errors import RunError
from tools.studies.clean_calibration import simulated_survey
from tools.studies.clean_real_maps import with_spikes

MEAN = 60
SURVEY = simulated_survey(64)
INSIDE = SURVEY.mask > 0
SEEING = SURVEY.unit["fwhmg"]
COUNTS = SURVEY.counts(0, MEAN, added=0.15 * SEEING)


def clean(counts=COUNTS, templates=("fwhmg", "zpt"), mask=SURVEY.mask, sky=None, **options):
    if not isinstance(templates, dict):
        templates = {name: SURVEY.templates[name] for name in templates}
    settings = {
        "sky": {"rescale": "none", **(sky or {})},
        "hybrid": {"null_mocks": 40},
        "plugins": {name: f"{__name__}:{name}" for name in ("Backwards", "Divides", "Erratic")},
    }
    return clean_map(
        counts,
        mask,
        templates,
        **{"seed": 1, "method": "additive", "mocks": 40, "settings": settings} | options,
    )


@pytest.fixture(scope="module")
def plain():
    return clean()


class Backwards(Method):
    def clean(self, observation, rng):
        return Correction(np.ones_like(observation.density), -0.2 * self.context.templates[0])


class Erratic(Method):
    """Leaves the observed map as it is, and scatters the mocks widely."""

    def clean(self, observation, rng):
        is_mock = abs(observation.density.mean() - 1) > 1e-9
        added = is_mock * rng.normal(0, 0.3) * self.context.templates[0]
        return Correction(np.ones_like(added), added)


class Divides(Method):
    def clean(self, observation, rng):
        return Correction(np.exp(0.14 * self.context.templates[0]), np.zeros_like(observation.density))


def test_the_amplitude_is_found_and_its_trend_removed(plain):
    seeing, other = plain.summary["templates"].values()
    assert seeing["epsilon"] == pytest.approx(0.15, abs=3 * seeing["epsilon_error"])
    assert seeing["beta"] is None
    assert (seeing["trend"], other["trend"]) == ("removed", "none")
    assert (other["active"], other["zeta"], other["zeta_error"]) == (False, 0, None)
    assert seeing["before"]["correlation"] == pytest.approx(np.corrcoef(COUNTS[INSIDE], SEEING)[0, 1])
    assert plain.summary["warnings"] == []
    assert plain.summary["forecast"]["epsilon"] == pytest.approx({"fwhmg": seeing["epsilon"]})


@pytest.mark.slow
def test_cleaning_restores_the_correlation_function():
    found = clean(SURVEY.counts(0, MEAN, added=0.2 * SURVEY.unit["stars"]), ["stars"]).correlation
    truth = clean(SURVEY.counts(0, MEAN), method="none").correlation
    assert (found.before - truth.before)[0] > 2 * truth.error("before")[0]
    assert np.abs((found.debiased - truth.before) / truth.error("before")).max() < 1
    # Only the cleaned stages allow for the error of the mocks' measured spectrum.
    error = np.sqrt(found.error("debiased") ** 2 - found.doubts["spectrum"] ** 2)
    np.testing.assert_allclose(error, truth.error("before"), rtol=0.5)


def test_the_maps_agree_with_each_other(plain):
    observed, corrected = COUNTS[INSIDE], plain.corrected[INSIDE]
    np.testing.assert_allclose(corrected, (COUNTS / plain.multiplicative - plain.additive)[INSIDE])
    np.testing.assert_allclose(plain.delta[INSIDE], corrected / corrected.mean() - 1, atol=1e-12)
    filled = observed > 0
    np.testing.assert_allclose((plain.weights[INSIDE] * observed)[filled], corrected[filled])
    assert (plain.weights[INSIDE][~filled] == hp.UNSEEN).all()
    smoothed = plain.smooth_weights[INSIDE] * observed
    assert abs(np.corrcoef(smoothed, SEEING)[0, 1]) < 0.2 * np.corrcoef(observed, SEEING)[0, 1]
    assert (plain.corrected[~INSIDE] == hp.UNSEEN).all()


def test_bandpowers_match_namaster(plain):
    try:
        import pymaster
    except ImportError:
        pymaster = None
    skip_unless(pymaster, "NaMaster is not installed")
    bands, area = plain.bandpowers, hp.nside2pixarea(64)
    field = pymaster.NmtField(
        SURVEY.mask, [np.where(INSIDE, plain.delta, 0)], n_iter=0, n_iter_mask=0, lmax_mask=382
    )
    edges = np.append(np.arange(2, 192, 10), 192)
    workspace = pymaster.NmtWorkspace.from_fields(
        field, field, pymaster.NmtBin.from_edges(edges[:-1], edges[1:])
    )
    noise = area * INSIDE.mean() / COUNTS[INSIDE].mean()
    expected = workspace.decouple_cell(pymaster.compute_coupled_cell(field, field) - noise)[0]
    np.testing.assert_allclose(bands.after, expected[: len(bands.after)], rtol=2e-3)


def test_cleaned_bandpowers_match_the_true_spectrum_and_the_forecast_the_damage(plain):
    bands, forecast = plain.bandpowers, plain.summary["forecast"]
    truth = bands.windows @ SURVEY.field.achieved
    assert np.abs((bands.debiased - truth) / bands.error("debiased")).max() < 4
    assert np.mean(bands.before / bands.after - 1) == pytest.approx(
        np.mean(forecast["uncorrected_bias"]), rel=0.3
    )
    assert np.abs(forecast["bias"]).mean() < 0.1 * np.mean(forecast["uncorrected_bias"])


def test_debiasing_gives_back_the_power_that_deprojection_of_many_templates_takes():
    rng, ell = np.random.default_rng(0), np.arange(192)
    transforms = SURVEY.field.transforms
    amplitudes = transforms.amplitudes(1.0 * (ell < 12))
    templates = {
        str(k): SURVEY.footprint.expand(transforms.gaussian_field(amplitudes, rng)) for k in range(10)
    }
    settings = {"hybrid": {"n_sigma": 0, "null_mocks": 20}}
    result = clean(SURVEY.counts(1, MEAN), templates, settings=settings)
    bias, bands = result.summary["forecast"]["bias"][0], result.bandpowers
    assert bias < -0.2
    assert bands.debiased[0] > 1.2 * bands.after[0]


@pytest.mark.slow
def test_an_external_mean_rescales_and_its_error_moves_all_bands_together(plain):
    ratio = 1.1
    mean = plain.summary["mean_count"]["value"] / ratio
    exact, vague = (clean(mean_count=mean, mean_count_error=error) for error in (0, 0.1 * mean))
    np.testing.assert_allclose(exact.delta[INSIDE], ratio * plain.delta[INSIDE], atol=1e-12)
    assert exact.corrected[INSIDE].mean() == pytest.approx(mean)
    for stage in ("before", "after", "debiased"):
        values = getattr(exact.bandpowers, stage)
        np.testing.assert_allclose(values, ratio**2 * getattr(plain.bandpowers, stage))
        extra = vague.bandpowers.covariance(stage) - exact.bandpowers.covariance(stage)
        np.testing.assert_allclose(extra, 0.2**2 * np.outer(values, values), rtol=1e-6)
    own, known, unsure = (result.summary["templates"]["fwhmg"] for result in (plain, exact, vague))
    assert known["zeta"] == pytest.approx(ratio * own["zeta"])
    assert known["zeta_error"] == pytest.approx(ratio * own["zeta_error"], rel=0.15)
    assert unsure["zeta_error"] == pytest.approx(np.hypot(known["zeta_error"], 0.1 * known["zeta"]))


@pytest.mark.slow
def test_spikes_in_a_template_change_nothing(plain):
    spiked = {"fwhmg": with_spikes(SURVEY.templates["fwhmg"], INSIDE), "zpt": SURVEY.templates["zpt"]}
    masked, kept = clean(templates=spiked), clean(templates=spiked, sky={"outlier_sigma": False})
    assert masked.summary["footprint"]["masked"]["outliers"] == pytest.approx(5 / INSIDE.sum())
    expected, found, spoilt = (result.summary["templates"]["fwhmg"] for result in (plain, masked, kept))
    assert found["zeta"] == pytest.approx(expected["zeta"], abs=0.2 * expected["zeta_error"])
    np.testing.assert_array_equal(masked.corrected, clean(mask=masked.mask).corrected)
    assert abs(spoilt["zeta"] - expected["zeta"]) > 5 * expected["zeta_error"]


def test_a_curved_response_leaves_a_trend_and_a_warning():
    result = clean(SURVEY.counts(0, MEAN, added=0.1 * SEEING + 0.1 * (SEEING**2 - 1)))
    assert result.summary["templates"]["fwhmg"]["trend"] == "remains"
    assert any(text.startswith("A trend with fwhmg remains") for text in result.summary["warnings"])


@pytest.mark.slow
def test_a_cleaning_that_does_harm_is_called_worse():
    result = clean(method="Backwards")
    assert any(
        text.startswith("Cleaning made the trend with fwhmg worse") for text in result.summary["warnings"]
    )


@pytest.mark.slow
def test_a_trend_that_was_left_alone_is_not_called_removed():
    for seed in range(3):
        summary = clean(SURVEY.counts(seed, MEAN, added=0.15 * SEEING), method="Erratic").summary
        assert summary["templates"]["fwhmg"]["trend"] == "remains"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"templates": {"a": hp.reorder(np.arange(len(COUNTS)), r2n=True)}}, "is smoother as NESTED"),
        ({"counts": COUNTS * (np.arange(len(COUNTS)) > np.flatnonzero(INSIDE)[800])}, "wide patches"),
        ({"mask": SURVEY.footprint.expand(np.where(SEEING > 1, 0.4, 1))}, "partly covered pixels"),
    ],
)
def test_arrays_that_do_not_fit_together_get_a_warning(options, warning):
    assert any(warning in text for text in clean(**options).summary["warnings"])


def test_a_method_without_amplitudes_gets_a_forecast_from_zeta():
    summary = clean(method="Divides").summary
    assert summary["forecast"]["beta"] == pytest.approx(
        {"fwhmg": summary["templates"]["fwhmg"]["zeta"]}, rel=0.02
    )
    assert summary["forecast"]["epsilon"] == {}


def test_opposite_amplitudes_of_near_twins_cancel_in_their_joint_effect():
    twin = SEEING + 0.3 * SURVEY.unit["zpt"]
    templates = {
        "a": SURVEY.templates["fwhmg"],
        "b": SURVEY.footprint.expand(twin),
        "c": SURVEY.templates["ebv"],
    }
    added = 0.5 * SEEING - 0.4 * twin / twin.std()
    (group,) = clean(SURVEY.counts(0, MEAN, added=added), templates).summary["groups"]
    assert group["templates"] == ["a", "b"]
    assert group["zeta_rms"] == pytest.approx(added.std(), abs=3 * group["zeta_rms_error"])
    assert group["zeta_rms_if_independent"] > 3 * group["zeta_rms"]
    assert group["p_value"] < 1e-6


def test_partly_covered_pixels_leave_no_trend():
    mask = SURVEY.footprint.expand(np.where(SEEING > 0, 0.5, 1))
    summary = clean(SURVEY.counts(2, MEAN, factor=mask[INSIDE]), mask=mask).summary
    assert not summary["templates"]["fwhmg"]["active"]
    assert summary["mean_count"]["value"] == pytest.approx(MEAN, rel=0.1)


def test_a_sparse_map_warns_of_its_empty_pixels():
    warnings = clean(SURVEY.counts(0, 2, added=0.2 * SEEING)).summary["warnings"]
    assert any("holds no galaxy" in text for text in warnings)


@pytest.mark.slow
def test_an_edited_plug_in_runs_as_it_is_now(tmp_path):
    code = "from hybrid_mpi import Correction, Method\nclass Mine(Method):\n    def clean(self, seen, rng):\n"
    code += "        return Correction(0 * seen.density + 1, {} * self.context.templates[0])\n"
    settings = {"hybrid": {"null_mocks": 20}, "plugins": {"mine": f"{tmp_path / 'mine.py'}:Mine"}}
    removed = []
    for amplitude in (0.1, 0.2):
        (tmp_path / "mine.py").write_text(code.format(amplitude))
        removed.append(clean(method="mine", mocks=20, settings=settings).additive[INSIDE])
    np.testing.assert_allclose(removed[1], 2 * removed[0], atol=1e-9)


def test_a_divisor_through_zero_is_refused():
    with pytest.raises(RunError, match="diverges on this map"):
        clean(SURVEY.counts(0, MEAN, factor=np.exp(0.7 * SEEING)), method="multiplicative")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": COUNTS[:-1]}, "12·Nside²"),
        ({"counts": COUNTS - MEAN}, "not a map of counts"),
        ({"counts": np.full_like(COUNTS, hp.UNSEEN)}, "zero or unobserved"),
        ({"mask": 2 * SURVEY.mask}, "from 0 to 1"),
        ({"mask": 0 * SURVEY.mask}, "the mask is empty"),
        ({"templates": {"dust": np.where(COUNTS == MEAN, -9999, 1 + COUNTS)}}, "mark for missing data"),
        ({"templates": {}}, "maps by name"),
        ({"templates": {"dust": np.ones(12)}}, "one Nside"),
        ({"method": "adaptiv"}, "clean.method.*Did you mean 'adaptive'"),
        ({"method": "oracle"}, "blind method"),
        ({"mocks": 5}, "at least 20"),
        ({"mean_count": 4 * MEAN}, "one whole pixel at Nside 64"),
        ({"mean_count_error": 1}, "give both"),
        ({"settings": {"sky": {"nside": 32}}}, "sky.nside cannot be set here"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        clean(**options)
