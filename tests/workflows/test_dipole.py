"""The dipole: fitted with the templates, kept in the map, injected in mocks, and named as a cause."""

import json

import healpy as hp
import numpy as np
import pytest
from scipy import stats

import hybrid_mpi
from hybrid_mpi import InputError
from hybrid_mpi.analysis.summary import as_csv, as_table, summarise
from hybrid_mpi.cleaning.dipole import against
from hybrid_mpi.config.dipole import Dipole
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.report.ensemble.pages import write_report
from hybrid_mpi.report.page import figure_bytes
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.workflows.loading import load_pipeline
from tools.studies.dipole import INJECTED, VECTOR, WideSurvey
from tools.support.small_runs import differing

SURVEY = WideSurvey()


def table(templates=SURVEY.templates, **changes):
    sky = {"nside": 16, "mask": SURVEY.mask, "frame": "galactic", "mean_count": SURVEY.mean_count}
    sky |= {"spectrum": np.append(SURVEY.spectrum, np.full(15, 1e-6))} | changes.pop("sky", {})
    tables = {"sky": sky, "templates": templates, "hybrid": {"null_mocks": 20}, "scenarios": {"s": {}}}
    return tables | {"methods": ["none"], "mocks": 20} | changes


def plain_fit(density, mask=SURVEY.mask):
    design = np.vstack([np.ones(len(density)), SURVEY.directions]).T
    root = np.sqrt(mask)
    found = np.linalg.lstsq(design * root[:, None], density * root, rcond=None)[0]
    return found[1:] / found[0]


@pytest.fixture(scope="module")
def fitted():
    counts = SURVEY.counts(1)
    return counts, SURVEY.clean(counts, 1, "likelihood", dipole=True, expected_dipole={"amplitude": 0.007})


def test_the_fit_is_exact_for_a_dipole_and_linear_templates_on_a_lopsided_mask():
    mask = SURVEY.mask * (SURVEY.directions[0] > -0.3)
    pipeline = load_pipeline(config_from_table(table(sky={"mask": mask, "fit_dipole": True})))
    fit, survey = pipeline.estimators.dipole_fit, pipeline.survey
    density = 3 * (
        1 + (VECTOR @ SURVEY.directions)[survey.footprint.pixels] + [0.1, -0.2, 0.05] @ survey.templates
    )
    np.testing.assert_allclose(fit.basis.dipole(fit.gradient(density)), VECTOR, atol=1e-10)
    assert np.linalg.norm(fit.basis.plain_fit(density) - VECTOR) > 0.1


def test_a_weak_bend_of_a_template_like_a_dipole_does_not_bias_it():
    templates = SURVEY.templates | {"north": 1.0 * (SURVEY.directions[2] > 0)}
    pipeline = load_pipeline(config_from_table(table(templates, sky={"fit_dipole": True})))
    fit, survey = pipeline.estimators.dipole_fit, pipeline.survey
    density = 1 + 0.04 * np.tanh(survey.templates[1] + 0.5) + 0.05 * survey.templates[3]
    assert np.linalg.norm(fit.gradient(density)) < 1e-3  # lines alone leave 0.003


def test_passes_repair_what_a_bend_does_to_the_first_fit():
    pipeline = load_pipeline(config_from_table(table(sky={"fit_dipole": True})))
    fit, survey = pipeline.estimators.dipole_fit, pipeline.survey
    terms = np.vstack([survey.templates, survey.templates**2, np.ones(survey.footprint.size)])
    density = (1 + (VECTOR @ SURVEY.directions)[survey.footprint.pixels]) * (1 + 0.3 * terms[3] - 0.3)

    def parabolas(seen):
        response = np.linalg.lstsq(terms.T, seen.density, rcond=None)[0] @ terms
        return hybrid_mpi.Correction(response / response.mean(), 0 * response)

    first = np.linalg.norm(fit.basis.dipole(fit.gradient(density)) - VECTOR)
    assert first > 0.02
    assert np.linalg.norm(fit.around(parabolas, Observation(density))[1].vector - VECTOR) < first / 3


@pytest.mark.slow
def test_the_dipole_is_found_and_kept_in_the_map_and_the_weights(fitted):
    counts, result = fitted
    found = result.summary["dipole"]
    miss, covariance = found["vector"] - VECTOR, np.array(found["covariance"])
    assert miss @ np.linalg.solve(covariance, miss) < stats.chi2.isf(1e-3, 3)
    vector = found["amplitude"] * hp.ang2vec(found["lon"], found["lat"], lonlat=True)
    np.testing.assert_allclose(vector, found["vector"])
    assert np.linalg.norm(found["before"]["vector"] - VECTOR) > 4 * found["amplitude_error"]
    for density in (1 + result.delta, counts * result.smooth_weights / SURVEY.mask.clip(min=0.1)):
        np.testing.assert_allclose(plain_fit(density, result.mask), found["after"]["vector"], atol=3e-4)
    assert np.linalg.norm(np.subtract(found["after"]["vector"], vector)) < 2 * found["amplitude_error"]
    assert (found["expected"]["lon"], found["expected"]["lat"]) == pytest.approx((264.021, 48.253))
    assert found["expected"]["amplitude_significance"] > 2
    assert figure_bytes(hybrid_mpi.figures(result.summary)["dipole"], "png", 72).startswith(b"\x89PNG")


@pytest.mark.slow
def test_errors_have_their_causes_and_templates_their_likeness(fitted):
    found = fitted[1].summary["dipole"]
    assert np.linalg.norm(list(found["errors"].values())) == pytest.approx(found["amplitude_error"])
    along = np.array(found["vector"]) / found["amplitude"]
    information = SURVEY.mean_count * (SURVEY.directions * SURVEY.mask) @ SURVEY.directions.T
    poisson = np.sqrt(along @ np.linalg.inv(information) @ along)
    assert found["errors"]["shot_noise"] == pytest.approx(poisson, rel=0.03)
    depth, dust = found["templates"]["depth"], found["templates"]["dust"]
    assert depth["correlation"] > 0.7 > 0.3 > dust["correlation"]
    assert depth["added_error"] > dust["added_error"]


@pytest.mark.slow
def test_a_dipole_moves_neither_the_spectrum_nor_the_weights():
    """The same galaxies are weighted by a dipole that has twenty times the first band's power."""
    counts, factor = SURVEY.counts(2, 0 * VECTOR, 0), 1 + 0.2 * SURVEY.directions[0]
    mask = SURVEY.mask * (SURVEY.directions[1] > -0.5)
    settings = {"clean": {"dipole": True}, "hybrid": {"null_mocks": 20}, "sky": {"rescale": "none"}}
    level, tilted = (
        hybrid_mpi.clean_map(
            counts * f, mask, SURVEY.templates, seed=1, method="deprojection", mocks=20,
            count_variance=counts * f**2, settings=settings,
        )
        for f in (1.0, factor)
    )  # fmt: skip
    change = np.subtract(*(each.summary["dipole"]["vector"] for each in (tilted, level)))
    np.testing.assert_allclose(change, [0.2, 0, 0], atol=0.004)
    error = level.bandpowers.error("debiased")
    assert np.abs((tilted.bandpowers.debiased - level.bandpowers.debiased) / error).max() < 0.3
    np.testing.assert_allclose(tilted.smooth_weights, level.smooth_weights, atol=0.01)


@pytest.mark.slow
def test_a_fitted_dipole_stays_out_of_the_mocks_spectrum():
    """The footprint is too small for a dipole to be left out unasked."""

    def spectrum(slope, fit_dipole):
        counts = SURVEY.counts(2, 0 * VECTOR, 0) * (1 + slope * SURVEY.directions[0])
        sky = {"nside": 16, "mask": SURVEY.directions[2] > 0.62, "counts": counts, "fit_dipole": fit_dipole}
        templates = {"dust": SURVEY.templates["dust"]}
        return load_pipeline(config_from_table(table(templates) | {"sky": sky})).survey.spectrum[2:12].mean()

    level = spectrum(0, True)
    assert spectrum(0.2, True) == pytest.approx(level, rel=0.2)
    assert spectrum(0.2, False) > 3 * level


@pytest.mark.slow
def test_a_dipole_that_fails_a_test_is_named_and_a_step_is_not():
    def warnings(counts):
        settings = {"hybrid": {"null_mocks": 40}}
        templates = {"dust": SURVEY.templates["dust"]}
        summary = hybrid_mpi.clean_map(
            counts, SURVEY.mask, templates, seed=1, method="additive", mocks=20, settings=settings
        ).summary
        assert "density of piece 1" in summary["verdict"]["remaining"]
        assert "dipole" not in summary
        return " ".join(summary["warnings"])

    tilted = warnings(SURVEY.counts(3, np.array([0, 0.02, 0.06]), 0))
    assert "clean.dipole = true" in tilted
    assert "offsets" not in tilted
    stepped = warnings(np.round(SURVEY.counts(3, 0 * VECTOR, 0) * (1 + 0.08 * np.sign(SURVEY.directions[2]))))
    assert "offsets = true" in stepped
    assert "clean.dipole" not in stepped


@pytest.mark.slow
def test_shells_get_their_own_dipoles_and_the_forecast_repeats(tmp_path):
    shells = {
        "a": {"counts": SURVEY.counts(4), "expected_dipole": INJECTED},
        "b": {"counts": SURVEY.counts(5, -VECTOR)},
    }
    sky = {"nside": 16, "mask": SURVEY.mask, "frame": "galactic"}
    config = table(shells=shells, clean={"dipole": True, "method": "deprojection"}) | {"sky": sky}
    hybrid_mpi.clean(config, tmp_path / "out", quiet=True, in_process=True)
    a, b = (
        own["dipole"] for own in json.loads((tmp_path / "out/summary.json").read_text())["shells"].values()
    )
    assert a["vector"] @ VECTOR > 0 > b["vector"] @ VECTOR
    assert a["expected"]["p_value"] > 1e-3
    assert b["expected"] is None
    assert "from that expected" in (tmp_path / "out/a/report.html").read_text()
    again = hybrid_mpi.run(tmp_path / "out/forecast.toml", tmp_path / "again.h5", quiet=True, in_process=True)
    assert differing(tmp_path / "out/forecast.h5", tmp_path / "again.h5") == []
    np.testing.assert_allclose(again.shell("b").read("dipole/injected", "fitted")[0], b["vector"])


@pytest.mark.slow
def test_run_reports_what_methods_do_to_a_dipole(tmp_path):
    config = table(methods=["none", "deprojection"], scenarios={"plain": {}})
    first = hybrid_mpi.run(config, tmp_path / "eaten.h5", quiet=True, in_process=True)
    assert "dipole_kept" not in first.summary()[0]
    config["scenarios"]["moving"] = {"dipole": INJECTED}  # the file is extended by it
    eaten = hybrid_mpi.run(config, tmp_path / "eaten.h5", quiet=True, in_process=True)
    config["sky"]["fit_dipole"] = True
    kept = hybrid_mpi.run(config, tmp_path / "kept.h5", quiet=True, in_process=True)

    references = eaten.read("dipole/reference", "moving")
    assert (np.abs(references.mean(axis=0) - VECTOR) < 4 * references.std(axis=0) / np.sqrt(20)).all()
    # Deprojection takes the part of the dipole that lies in the templates' span.
    pattern, templates = (
        VECTOR @ SURVEY.directions,
        np.array([SURVEY.unit(x) for x in SURVEY.templates.values()]),
    )
    taken = np.linalg.lstsq((templates * SURVEY.mask).T, pattern * SURVEY.mask, rcond=None)[0] @ templates
    share = plain_fit(1 + pattern - taken) @ VECTOR / (VECTOR @ VECTOR)
    assert share < 0.5
    for results, shares in (
        (eaten, {"none": 1, "deprojection": share}),
        (kept, {"none": 1, "deprojection": 1}),
    ):
        for row in results.summary(scenarios=["moving"]):
            assert abs(row["dipole_kept"] - shares[row["method"]]) < 4 * row["dipole_kept_error"] + 1e-9
    assert "kept, %" in as_table(summarise(eaten))
    assert '"dipole_turn"' in as_csv(summarise(eaten))
    write_report(eaten, tmp_path / "report.html", scenarios=["moving"], methods=["deprojection"])
    assert "turned by" in (tmp_path / "report.html").read_text()


def test_significances_have_their_closed_forms():
    found = against(np.array([0.012, 0, 0.016]), 0.002**2 * np.eye(3), 0.007, np.array([0.0, 0, 1]))
    assert found.chi2 == pytest.approx(6**2 + 4.5**2)
    assert found.significance == pytest.approx(stats.norm.isf(stats.chi2.sf(found.chi2, 3) / 2))
    assert found.amplitude_significance == pytest.approx((0.02 - 0.007) / 0.002, rel=1e-4)
    assert found.direction_significance == pytest.approx(stats.norm.isf(np.exp(-(6**2) / 2) / 2))
    assert found.separation == pytest.approx(np.degrees(np.arctan(0.75)))


def test_directions_are_turned_into_the_frame_of_the_map():
    cmb = hp.Rotator(coord="GC")(hp.ang2vec(264.021, 48.253, lonlat=True))
    np.testing.assert_allclose(Dipole(amplitude=1).direction("equatorial", "key"), cmb, atol=1e-5)
    with pytest.raises(InputError, match=r"key: its direction is galactic.*sky.frame"):
        Dipole(amplitude=1).direction(None, "key")


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"scenarios": {"s": {"dipole": {"amplitude": 7}}}}, "scenarios.s.dipole.*negative"),
        ({"scenarios": {"s": {"dipole": {"amplitude": 0.1, "lon": 3}}}}, "both lon and lat"),
        (
            {"sky": {"fit_dipole": True}, "templates": {"sine": SURVEY.directions[2]}},
            "template sine is a dipole",
        ),
    ],
)
def test_impossible_dipoles_are_refused(changes, text):
    with pytest.raises(InputError, match=text):
        load_pipeline(config_from_table(table(**changes)))


def test_an_expected_dipole_needs_a_fitted_one():
    with pytest.raises(InputError, match=r"Set clean.dipole = true"):
        SURVEY.clean(SURVEY.counts(0), 1, "none", expected_dipole=INJECTED)
