"""What happens to observed maps before any method sees them."""

import healpy as hp
import numpy as np
import pytest

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.sky.smooth_spectrum import fit_smooth_spectrum
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.survey.edges import depleted_edge
from hybrid_mpi.survey.preparation import RawSurvey, prepare_survey
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.templates import outliers, power_law_index
from tools.studies.clean_calibration import simulated_survey

SURVEY = simulated_survey(64)
FOOTPRINT = SURVEY.footprint
SEEING = SURVEY.templates["fwhmg"][FOOTPRINT.pixels]
RIM = (SURVEY.mask[hp.get_all_neighbours(64, FOOTPRINT.pixels)] == 0).any(axis=0)


def counts(seed=0, mean=50, **contamination):
    return SURVEY.counts(seed, mean, **contamination)[FOOTPRINT.pixels]


def prepared(observed, templates=None, *, measure=False, variance=None, record=None, **sky):
    config = config_from_table({"sky": {"nside": 64, "counts": "unread", **sky}})
    spectrum = None if measure else SURVEY.field.achieved
    raw = RawSurvey(FOOTPRINT, dict(templates or {"fwhmg": SEEING}), spectrum, observed, variance)
    raw.record = record or raw.record
    return prepare_survey(raw, config.sky)


def test_spikes_do_not_hide_themselves_by_widening_sigma():
    values = np.random.default_rng(0).standard_normal(2000)
    values[:10], values[10] = 1000, 8
    assert np.flatnonzero(outliers(values, 5)).tolist() == list(range(11))


def test_the_rare_value_of_a_flag_is_no_outlier():
    assert not outliers(np.repeat([0.0, 1.0], [995, 5]), 5).any()


def test_degenerate_templates_are_named_and_left_out():
    other = SURVEY.unit["zpt"]
    templates = {"a": SEEING, "flat": 0 * SEEING + 2, "b": other, "twin": 3 * SEEING, "sum": SEEING + other}
    survey = prepared(counts(), templates | {"flag": 1.0 * (other > 0)}, record=(record := InputRecord()))
    assert survey.names == ("a", "b", "flag")
    assert [text.split(",")[0] for text in record.warnings] == [
        "templates.flat is constant on the footprint",
        "templates.twin repeats 'a'",
        "templates.sum is a sum of 'a' and 'b'",
    ]


@pytest.mark.parametrize("index", [-2.5, 0.5])
def test_the_power_law_index_is_exact_without_noise(index):
    assert power_law_index(SEEING, 7 * SEEING**index, FOOTPRINT) == pytest.approx(index)


@pytest.mark.parametrize(
    ("how", "index", "power"), [("paper", -2, 0.5), ("paper", 0.5, 1), ("linear", -2, -2), ("none", -2, 1)]
)
def test_rescaling(how, index, power):
    survey = prepared(7 * SEEING**index, rescale=how)
    assert survey.power_law_indices == pytest.approx([index])
    rising = np.sign(power) * SEEING**power  # or the amplitudes would change sign
    np.testing.assert_allclose(survey.templates[0], (rising - rising.mean()) / rising.std())


def test_mocks_with_hardly_a_galaxy_are_refused():
    with pytest.raises(InputError, match=r"sky.mean_count: .* at least 50"):
        prepared(counts(), mean_count=1e-4)


def test_a_template_that_is_not_positive_is_not_rescaled():
    survey = prepared(counts(), {"signed": SURVEY.unit["fwhmg"]}, record=(record := InputRecord()))
    assert np.isnan(survey.power_law_indices).all()
    assert any("not positive" in note for note in record.notes)


def test_a_whole_edge_is_not_called_depleted():
    assert [depleted_edge(counts(seed), FOOTPRINT) for seed in range(30)] == [None] * 30


@pytest.mark.parametrize(("action", "lost"), [("mask", RIM.sum()), ("keep", 0)])
def test_a_depleted_edge_is_reported(action, lost):
    survey = prepared(
        counts(factor=np.where(RIM, 0.5, 1)), depleted_edge=action, record=(record := InputRecord())
    )
    assert survey.footprint.size == FOOTPRINT.size - lost
    assert record.masked == {"outliers": 0, "hot_pixels": 0, "edge": pytest.approx(lost / FOOTPRINT.size)}
    assert f"The {RIM.sum()} pixels on the footprint's edge" in record.warnings[0]


def test_an_edge_that_a_template_explains_is_kept():
    dust = SURVEY.unit["zpt"] + 1.5 * RIM
    observed = counts(factor=np.exp(-0.3 * dust))
    assert prepared(observed, {"dust": dust}, outlier_sigma=False).footprint.size == FOOTPRINT.size
    assert prepared(observed, outlier_sigma=False).footprint.size == FOOTPRINT.size - RIM.sum()


@pytest.mark.parametrize(
    ("mean", "measure", "warned"), [(0.03, True, True), (0.03, False, False), (5, True, False)]
)
def test_a_map_without_visible_clustering_asks_for_a_spectrum(mean, measure, warned):
    record = InputRecord()
    prepared(counts(mean=mean), measure=measure, record=record)
    assert any("Give sky.spectrum" in text for text in record.warnings) == warned


def test_weighted_counts_give_mocks_of_the_same_shot_noise():
    observed = counts()
    assert prepared(3 * observed, variance=9 * observed).mean_count == pytest.approx(observed.mean())


def test_a_map_without_galaxies_is_refused():
    with pytest.raises(InputError, match="no galaxy"):
        prepared(0 * SEEING)


def test_the_smooth_fit_undoes_mask_and_shot_noise():
    coupling, truth = PseudoSpectra(SURVEY.field.transforms).coupling(), SURVEY.field.achieved
    noise = truth[100] * FOOTPRINT.f_sky
    fitted = fit_smooth_spectrum(coupling @ truth + noise, noise, coupling, FOOTPRINT.f_sky)
    # The prior on the slope may pull it, but by less than an octave's modes could measure.
    ell = np.arange(2, len(truth))
    error = (truth[ell] + truth[100]) * np.sqrt(2 / (1.5 * ell**2 * FOOTPRINT.f_sky))
    assert (np.abs(fitted - truth)[ell] < error).all()


@pytest.mark.slow
def test_the_measured_spectrum_holds_neither_contamination_nor_shot_noise():
    stars = SURVEY.unit["stars"]
    options = {"measure": True, "outlier_sigma": False}
    spectra = [
        prepared(counts(k, 5, added=0.3 * stars), {"stars": stars}, **options).spectrum for k in range(8)
    ]
    for band in (slice(4, 20), slice(20, 80), slice(80, 180)):
        ratio = np.mean(spectra, axis=0)[band].sum() / SURVEY.field.achieved[band].sum()
        scatter = (
            np.std([spectrum[band].sum() for spectrum in spectra], ddof=1) / SURVEY.field.achieved[band].sum()
        )
        assert ratio == pytest.approx(1, abs=4 * scatter / np.sqrt(len(spectra)))
        assert scatter < 0.5
