"""Tasks on several shells, against the injected truth."""

import numpy as np
import pytest
from shell_runs import EAST, NORTH, NSIDE, SPECTRUM, TEMPLATES, experiment, two_shells
from small_survey import sigmas_from

from hybrid_mpi import Correction, InputError
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment, OutsideTracer
from hybrid_mpi.experiment.pair_meter import PairMeter
from hybrid_mpi.experiment.stages import Cleaned
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import GaussianField
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.workflows.loading import load_experiment


def bandpowers(tomography, mocks, method=None, scenario="dusty"):
    records = [tomography.run(scenario, mock, [method] if method else []) for mock in range(mocks)]
    if method:
        return np.array([record.methods[method]["pairs/bandpower"] for record in records])
    return np.array([record.row["pairs/reference_bandpower"] for record in records])


def expected(tomography):
    pairs = tomography.pairs
    return np.array([pairs.bandpowers[pair].windows @ tomography.wanted(pair) for pair in pairs.pairs])


def test_every_pair_is_unbiased_with_own_masks_shared_galaxies_and_an_outside_map():
    a, b = {"mean_count": 2}, {"mean_count": 3, "mask": EAST, "shared": {"a": 0.6}}
    scenarios = {"dusty": {"beta": {"dust": 0.25}}}
    alone = experiment(two_shells(a, b, scenarios=scenarios))
    south = np.arange(600, 12 * NSIDE**2)
    tomography = Experiment(
        alone.config,
        alone.shells,
        {("a", "b"): 0.3 * SPECTRUM, ("a", "k"): -0.4 * SPECTRUM},
        shared={("a", "b"): 0.6},
        outside={"k": OutsideTracer(Footprint(NSIDE, south, np.ones(len(south))), SPECTRUM)},
    )
    assert tomography.warnings == []
    found = bandpowers(tomography, 100)
    assert np.abs(sigmas_from(expected(tomography), found)).max() < 4
    shared_noise = 0.6 * 4 * np.pi / (12 * NSIDE**2) / np.sqrt(2 * 3)
    assert np.abs(sigmas_from(expected(tomography)[1] + shared_noise, found[:, 1])).min() > 10


def test_shared_noise_follows_the_weights_and_the_assumed_mean_count():
    scenarios = {"dusty": {"beta": {"dust": 0.25}, "shells": {"b": {"mean_error": 0.25}}}}
    tomography = experiment(
        two_shells({"mean_count": 2}, {"mean_count": 3, "shared": {"a": 0.6}}, scenarios=scenarios)
    )
    observed = tomography.observe("dusty", 0, tomography.skies(0))
    meter = PairMeter(tomography.pairs, observed, {}, tomography.noise)
    exact = {
        name: Cleaned(own, Correction(own.contamination.multiplicative, own.contamination.additive))
        for name, own in observed.items()
    }
    assert meter.of_cleaned(exact, {}) == pytest.approx(meter.of_reference() / 1.25 ** np.arange(3)[:, None])


def test_deprojection_states_its_bias_for_the_cross_spectrum_too():
    rng = np.random.default_rng(0)
    whole = GaussianField(Transforms(Footprint.full_sky(NSIDE)), 1.0 * (np.arange(3 * NSIDE) < 12))
    templates = {f"map{index}": whole.draw(rng) for index in range(12)}
    b = {"mean_count": 8, "mask": EAST, "shared": {"a": 0.7}}
    table = two_shells({"mean_count": 8}, b, templates=templates, methods=["deprojection"])
    tomography = experiment(table | {"scenarios": {"dusty": {}}})
    records = [tomography.run("dusty", mock) for mock in range(60)]
    change = np.array(
        [
            each.methods["deprojection"]["pairs/bandpower"] - each.row["pairs/reference_bandpower"]
            for each in records
        ]
    )[:, 1]
    stated = tomography.pairs.bandpowers["a", "b"](tomography.biases["dusty", "deprojection"]["a", "b"])
    assert np.abs(sigmas_from(0, change)).max() < 3.5
    assert sigmas_from(0, change + stated)[0] < -8


def test_one_dust_map_contaminates_the_cross_spectrum_with_the_product_of_the_amplitudes():
    scenarios = {"dusty": {"epsilon": {"dust": 0.3}, "shells": {"b": {"epsilon": {"dust": -0.15}}}}}
    tomography = experiment(two_shells(scenarios=scenarios))
    shell, reference = tomography.shells["a"], bandpowers(tomography, 30)
    dust = shell.bandpowers(shell.spectra(shell.survey.templates[0]))[0]
    excess = (bandpowers(tomography, 30, "none") - reference)[:, :, 0]
    assert np.abs(sigmas_from(dust * np.array([0.09, -0.045, 0.0225]), excess)).max() < 4
    left = (bandpowers(tomography, 30, "additive") - reference)[:, :, 0]
    assert (np.abs(left.mean(axis=0)) < 0.1 * np.abs(excess.mean(axis=0))).all()


def test_a_shell_may_have_its_own_templates_and_maps():
    factor = 1 + 0.3 * TEMPLATES["stars"]
    scenarios = {"dusty": {"weights": factor, "shells": {"b": {"multiplicative": factor}}}}
    table = two_shells(b={"templates": {"seeing": TEMPLATES["dust"] ** 2}}, scenarios=scenarios)
    tomography, record = load_experiment(config_from_table(table))
    a, b = (shell.injections["dusty"].contamination(0).multiplicative for shell in tomography.shells.values())
    assert np.ptp(a * b) < 1e-12 < np.ptp(a)
    assert [len(shell.survey.names) for shell in tomography.shells.values()] == [2, 3]
    own = {"scenarios.dusty.shells.b.multiplicative", "shells.b.templates.seeing", "shells.b.cross.a"}
    assert own | {"scenarios.dusty.weights", "sky.mask"} <= record.hashes.keys()


def test_streams_follow_the_names_and_not_the_order():
    table = two_shells({"mean_count": 20}, {"mean_count": 30, "shared": {"a": 0.3}})
    turned = table | {"shells": dict(reversed(table["shells"].items()))}
    more = table | {"shells": {"0": {"spectrum": SPECTRUM, "mean_count": 5}} | table["shells"]}
    found = bandpowers(experiment(table), 2, "additive")
    assert np.array_equal(bandpowers(experiment(turned), 2, "additive")[:, ::-1], found)
    assert bandpowers(experiment(more), 2, "additive")[:, 3:] == pytest.approx(found, rel=1e-9)


def test_shells_that_do_not_overlap_have_no_cross_spectrum():
    tomography = experiment(two_shells(b={"mask": 1 - NORTH}))
    assert bandpowers(tomography, 1).shape[1] == 2
    assert "a and b overlap too little" in tomography.warnings[0]


def test_shells_of_counts_get_the_correlation_of_their_galaxies_and_not_of_their_dust():
    source = experiment(two_shells(b={"cross": {"a": -0.3 * SPECTRUM}}))
    rng, footprint = np.random.default_rng(3), source.shells["a"].survey.footprint
    dust = 1 + 0.4 * TEMPLATES["dust"]
    shells = {
        name: {"counts": rng.poisson(2000 * footprint.expand(sky) * dust)}
        for name, sky in source.skies(0).items()
    }
    found = load_experiment(config_from_table(two_shells(shells=shells)))[0]
    aa, ab, bb = (found.wanted(pair)[2:] for pair in found.pairs.pairs)
    assert np.mean(ab / np.sqrt(aa * bb)) == pytest.approx(-0.6, abs=0.07)  # four σ, for 1,600 modes
    assert ab.max() < 0


def test_noise_in_a_cross_spectrum_is_repaired_with_a_warning():
    noisy = SPECTRUM / 2 * np.random.default_rng(1).normal(0.9, 0.1, len(SPECTRUM))
    tomography, record = load_experiment(config_from_table(two_shells(b={"cross": {"a": noisy}})))
    assert any("looks like noise" in text and "a*b" in text for text in record.warnings)
    assert tomography.wanted(("a", "b")) == pytest.approx(np.minimum(noisy, SPECTRUM / 2))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (two_shells(b={"cross": {"a": SPECTRUM}}), r"At ℓ = \d+, a\*b has a correlation coefficient of 2.0"),
        (two_shells(b={"cross": {"a": SPECTRUM[:20]}}), "shells.b.cross.a.*covers ℓ 2–19"),
        (two_shells(b={"cross": {"c": SPECTRUM}}), "shells.b.cross.c: there is no such shell"),
        (two_shells(a={"cross": {"b": SPECTRUM}}), "is also given as"),
        (two_shells(a={"shared": {"b": 0.5}}), "no shot noise to share"),
        (two_shells(b={"spectrum": SPECTRUM[:20]}), "^shells.b.spectrum: .*shells.b.spectrum.extend"),
        (two_shells(b={"spectrum": None}), "shells.b: the mocks need a spectrum"),
        (two_shells(b={"bias": 2}), "shells.b: bias .* need redshift"),
        (two_shells(b={"redshift": 0.5}), r"shells.b.redshift: should be a Gaussian's \[centre, width\]"),
        (two_shells(b={"redshift": [0.5, -1]}), "shells.b.redshift.width"),
        (two_shells(b={"redshift": {"centre": 1, "widht": 1}}), "Did you mean 'width'"),
        (two_shells(b={"maen_count": 3}), "Did you mean 'mean_count'"),
        (two_shells(cosmology={"f_nl": 10}), "cosmology: has no effect"),
        (
            two_shells({"bias": 2, "redshift": [1, 0.1]}, cosmology={"f_nl": 10}),
            "cosmology.f_nl: enters only",
        ),
        (two_shells(scenarios={"x": {"shells": {"c": {}}}}), "scenarios.x.shells.c: there is no such"),
        (
            two_shells(scenarios={"x": {"shells": {"b": {"beta": {"dst": 0.1}}}}}),
            "^scenarios.x.shells.b.beta",
        ),
        (two_shells(shells={"a*b": {}}), "cannot start with a dot, or hold a slash or"),
        (two_shells(shells={str(index): {} for index in range(31)}), "limit of 30"),
    ],
)
def test_bad_shells_are_refused_by_key(table, message):
    with pytest.raises(InputError, match=message):
        load_experiment(config_from_table(table))
