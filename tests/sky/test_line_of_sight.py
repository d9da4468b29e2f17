import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import observe
from hybrid_mpi.sky.redshift import SlicedShell
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_spectrum
from hybrid_mpi.workflows.loading import load_pipeline

SCENARIOS = {"clean": {}, "mul": {"beta": {"fwhmg": 0.2}}, "add": {"epsilon": {"fwhmg": 0.1}}}
I, II = 0, 1  # noqa: E741


def pipeline(redshift, **sky):
    table = {"sky": {"nside": 32, **sky}, "methods": ["none", "additive"], "scenarios": SCENARIOS}
    made = load_pipeline(config_from_table(table | {"hybrid": {"null_mocks": 20}} | redshift))
    made.calibrate()
    return made


@pytest.fixture(scope="module")
def own_dndz():
    return pipeline({"redshift": {}})


def worst(pipeline, scenario):
    return np.abs(Experiment.of(pipeline).run(scenario, 0).methods["none"]["redshift/rel_error"]).max(axis=1)


def test_multiplicative_systematics_cancel_from_estimator_i_alone(own_dndz):
    assert worst(own_dndz, "clean").max() < 1e-12
    assert worst(own_dndz, "mul")[I] < 1e-12
    assert worst(own_dndz, "mul")[II] > 0.05


def test_a_contaminant_with_the_galaxies_dndz_reaches_ii_only_through_the_mean_redshift(own_dndz):
    assert worst(own_dndz, "add")[I] > 0.05
    slices = own_dndz.estimators.slices.split(own_dndz.sky(0), np.random.default_rng(0))
    additive = 0.1 * own_dndz.survey.templates[own_dndz.survey.names.index("fwhmg")]
    density, redshift_sum = slices.sum(axis=0), own_dndz.estimators.slices.offsets @ slices
    mean = redshift_sum.sum() / density.sum()
    observed = observe(density + additive, own_dndz.survey.footprint, None, None)
    sample = own_dndz.estimators.slices.contaminated_sample(slices, 1.0, additive, observed, None, None)
    predicted = (redshift_sum - mean * density - mean * additive) / density.mean()
    np.testing.assert_allclose(
        sample.spectra(own_dndz.spectra)[II, 2:], own_dndz.spectra(predicted)[2:], rtol=1e-9
    )
    assert worst(own_dndz, "add")[II] < worst(own_dndz, "add")[I]


def test_a_contaminant_with_another_dndz_biases_both():
    assert worst(pipeline({"redshift": {"contaminant_offset": 0.04}}), "add").min() > 0.2


def test_asking_for_redshifts_leaves_the_density_results_alone():
    plain, sliced = (
        Experiment.of(pipeline(table, mean_count=20)).run("add", 1) for table in ({}, {"redshift": {}})
    )
    assert np.array_equal(plain.methods["additive"]["rel_error"], sliced.methods["additive"]["rel_error"])


@pytest.mark.parametrize("mean_count", [None, 300.0])
def test_both_estimators_have_the_spectrum_of_linear_theory(mean_count):
    """δz = Σ p_j z_j δ_j for independent slices, whose C_ℓ is that of the shell over Σ p²."""
    footprint, spectrum = Footprint.full_sky(16), 0.02 * builtin_spectrum(47)
    transforms, rng = Transforms(footprint), np.random.default_rng(1)
    shell, field = (
        SlicedShell(transforms, spectrum, width=0.03, slices=7),
        LognormalField(transforms, spectrum),
    )
    expected = spectrum * ((shell.shares * shell.offsets) ** 2).sum() / (shell.shares**2).sum()
    ratios = []
    for _ in range(100):
        sky = field.draw(rng)
        observed = observe(sky, footprint, mean_count, rng)
        sample = shell.contaminated_sample(shell.split(sky, rng), 1.0, 0 * sky, observed, mean_count, rng)
        ratios.append((sample.spectra(PseudoSpectra(transforms))[:, 10:33] / expected[10:33]).mean(axis=1))
    second_order = 0.01  # the variance of a slice
    assert (np.abs(np.mean(ratios, axis=0) - 1) < 4 * stats.sem(ratios) + second_order).all()
