"""Regions with responses of their own, in `run` and in `clean`."""

import healpy as hp
import numpy as np
import pytest
from small_survey import results, sigmas_from

from hybrid_mpi import InputError, clean_map
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.sky.footprint import large_pieces
from hybrid_mpi.workflows.loading import load_pipeline
from tools.studies.clean_calibration import simulated_survey

SURVEY = simulated_survey(32)
FOOTPRINT, SEEING = SURVEY.footprint, SURVEY.unit["fwhmg"]
RA = hp.pix2ang(32, FOOTPRINT.pixels, lonlat=True)[0]
SOUTH = (RA < 60) | (RA > 300)  # the smaller of the built-in survey's two fields
LABELS = FOOTPRINT.expand(np.where(SOUTH, 7, 3), np.nan)
OPPOSED = np.where(SOUTH, -0.2, 0.1) * SEEING


def pipeline(regions, **scenario):
    table = {
        "methods": ["deprojection"],
        "sky": {"nside": 32, "regions": regions},
        "scenarios": {"s": scenario},
    }
    made = load_pipeline(config_from_table(table | {"hybrid": {"null_mocks": 20}}))
    made.calibrate()
    return made


def clean(counts, **sky):
    settings = {"sky": {"rescale": "none", "outlier_sigma": False} | sky, "hybrid": {"null_mocks": 40}}
    templates = {"fwhmg": SURVEY.templates["fwhmg"]}
    return clean_map(
        counts, SURVEY.mask, templates, seed=1, method="additive", mocks=40, settings=settings
    ).summary


def test_each_region_gets_its_own_slope():
    made = pipeline(LABELS, additive=FOOTPRINT.expand(OPPOSED))
    fitted = results(made, "s", "deprojection", 30)["epsilon"] @ made.survey.templates
    for region, slope in ((SOUTH, -0.2), (~SOUTH, 0.1)):
        assert abs(sigmas_from(slope, np.polyfit(SEEING[region], fitted[:, region].T, 1)[0])) < 4


@pytest.mark.parametrize("offsets", [False, True])
def test_an_offset_is_fitted_only_on_request(offsets):
    survey = pipeline({"array": LABELS, "offsets": offsets}).survey
    terms = survey.templates[survey.own_templates :]
    assert ("offset@7" in survey.names) == offsets
    assert (np.abs(terms[:, SOUTH].mean(axis=1)) > 1e-9).sum() == offsets


def test_withholding_a_template_withholds_its_regional_terms():
    (method_set,) = pipeline(LABELS, withhold=["fwhmg"], template_noise=0.5).method_sets.values()
    names, templates = method_set.context.names, method_set.context.templates
    assert not {"fwhmg", "fwhmg@7"} & set(names)
    assert np.corrcoef(templates[[names.index("ebv"), names.index("ebv@7")]][:, SOUTH])[
        0, 1
    ] == pytest.approx(1)


def test_a_finer_map_gives_each_pixel_its_commonest_label():
    fine = np.repeat(hp.reorder(np.nan_to_num(LABELS), r2n=True), 4)
    fine[::4] = 11  # the mean of 3, 3, 3 and 11 would be 5
    survey = pipeline({"array": fine, "ordering": "nested"}).survey
    assert survey.region_labels == ("3", "7")
    np.testing.assert_array_equal(survey.regions == 1, SOUTH)


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        (FOOTPRINT.expand(SEEING), "whole numbers"),
        (FOOTPRINT.expand(1.0 * (np.arange(FOOTPRINT.size) < 5)), "region 1 has only 5 of"),
        (np.where(LABELS == 7, np.nan, LABELS), "is unobserved in"),
    ],
)
def test_bad_labels_are_named(labels, text):
    with pytest.raises(InputError, match=f"sky.regions.*{text}"):
        pipeline(labels)


def test_the_two_fields_are_the_two_pieces():
    np.testing.assert_array_equal(large_pieces(FOOTPRINT) == 1, SOUTH)


@pytest.mark.slow
def test_pieces_that_disagree_are_told_of_and_regions_cure_them():
    counts = SURVEY.counts(0, 200, added=OPPOSED, factor=np.where(SOUTH, 1.6, 1))
    plain = clean(counts)
    assert {"density of piece 2", "slopes of piece 2"} <= set(plain["verdict"]["remaining"])
    assert any("separate pieces that disagree" in text for text in plain["warnings"])
    assert "density of region 7" in clean(counts, regions=LABELS)["verdict"]["remaining"]
    cured = clean(counts, regions={"array": LABELS, "offsets": True})
    assert cured["regions"]["7"]["slopes"]["trend"] == cured["regions"]["7"]["density"]["trend"] == "removed"
