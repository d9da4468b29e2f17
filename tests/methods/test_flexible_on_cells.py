"""`flexible` on a large map, whose terms are chosen on cells and then carried to the pixels."""

import numpy as np
import pytest
from flexible_bench import bench
from scipy.stats import binom

from hybrid_mpi.methods.flexible.method import FlexibleOptions
from hybrid_mpi.methods.flexible.within_cells import CellRegression

FINE = ("fwhmg", "ebv", "speckle", "chessboard", "traced noise", "coarse seeing")
SEEING, DUST, SPECKLE, CHESSBOARD, TRACED, COARSE = range(6)


@pytest.mark.parametrize(
    "response",
    [
        lambda t: 1 + 0.1 * t[3],
        lambda t: np.exp(0.15 * np.cos(1.5 * t[2])),
        lambda t: np.exp(0.1 * t[0] - 0.1 * t[1] + 0.05 * t[2] + 0.04 * t[0] * t[2]),
    ],
    ids=["no mean in any cell", "a bend of white noise", "both scales"],
)
def test_a_fit_on_cells_removes_a_response_at_the_scale_of_the_pixels(response):
    cells = bench(500, 0.02, 128, FINE, cells=32)
    assert cells.method._fitted.footprint.nside == 32
    correction = cells.clean(0, response(cells.t))
    assert cells.left(correction, 0, response(cells.t)) < 0.15
    best, other = (
        (correction.multiplicative, correction.additive),
        correction.redraw(np.random.default_rng(0)),
    )
    assert 0 < np.std(other[0] * (1 + other[1]) - best[0] * (1 + best[1])) < 0.02


def test_a_fit_on_cells_takes_its_lines_from_every_pixel():
    cells = bench(500, 0.02, 128, FINE, cells=32)
    corrections = [cells.clean(index, 1 + 0.05 * cells.t[3]) for index in range(4)]
    assert all(each.active[3] for each in corrections)
    slopes = [np.polyfit(cells.t[3], each.multiplicative * (1 + each.additive), 1)[0] for each in corrections]
    # A pixel's scatter is 0.09, so all of them measure the slope to 0.0007.
    assert slopes == pytest.approx([0.05] * 4, abs=0.002)


@pytest.mark.slow
def test_a_fit_on_cells_leaves_uncontaminated_maps_as_they_are():
    cells = bench(500, 0.02, 128, FINE, cells=32)
    altered = sum(not cells.clean(index).changes_nothing for index in range(100))
    assert altered <= binom.ppf(0.995, 100, FlexibleOptions().false_alarm)


def expected(correction):
    return correction.multiplicative * (1 + correction.additive)


def test_a_bend_is_fitted_nearly_as_well_as_on_every_pixel():
    whole, cells = (bench(500, 0.02, 128, FINE, cells=nside) for nside in (None, 64))
    response = np.exp(0.1 * whole.t[SEEING] - 0.2 * np.tanh(whole.t[SEEING]) ** 2)
    left = [np.mean([x.left(x.clean(k, response), k, response) for k in range(4)]) for x in (whole, cells)]
    assert left[1] < 1.25 * left[0]


def test_a_product_of_correlated_factors_keeps_its_mean():
    cells = bench(5000, 0.002, 128, FINE, cells=32)
    for response in (1 + 0.15 * cells.t[SEEING], np.exp(0.3 * np.tanh(cells.t[SEEING]) ** 2)):
        response = response / cells.footprint.mean(response)
        divisor = cells.clean(0, response).multiplicative
        assert cells.footprint.mean(divisor) == pytest.approx(1, abs=5e-4)


def test_a_templates_own_noise_is_not_put_into_the_pixels():
    cells = bench(500, 0.02, 128, FINE, cells=32)
    response = np.exp(0.1 * cells.noise)
    grid, found = cells.method._cells.grid, np.log(expected(cells.clean(0, response)))
    template, found, truth = (
        x - grid.means(x)[grid.cell] for x in (cells.t[TRACED], found, np.log(response))
    )
    # Between the cells, where the noise averages out, the slope is more than twice this.
    slope = template @ truth / (template @ template)
    assert template @ found / (template @ template) == pytest.approx(slope, abs=0.005)
    assert slope < 0.05


@pytest.mark.parametrize(("acting", "idle"), [(SEEING, COARSE), (COARSE, SEEING)])
def test_a_template_is_told_from_its_own_means_in_the_cells(acting, idle):
    cells = bench(500, 0.02, 128, FINE, cells=32)
    correction = cells.clean(0, 1 + 0.1 * cells.t[acting])
    assert (correction.epsilon + correction.beta)[[acting, idle]] == pytest.approx([0.1, 0], abs=0.01)


@pytest.mark.parametrize("additive", [False, True])
def test_strong_clustering_does_not_bias_the_regression_and_it_knows_its_error(additive):
    cells, sigmas = bench(30, 1, 128, FINE, cells=64), []
    template = cells.t[SPECKLE]
    truth = np.outer([1, additive], np.log1p(0.15 * template)).astype("f4")

    def model(run):
        return truth.take(run.pixels, axis=1), template[None, run.pixels].astype("f4")

    for index in range(40):
        observation = cells.mock(index, *((1, 0.15 * template) if additive else (1 + 0.15 * template, 0)))[1]
        regression = CellRegression(cells.method._cells, observation)
        found = regression.scores(
            regression.cells.everywhere, model, cells.footprint.mean(observation.density)
        )
        sigmas.append(found.pull[0] / np.sqrt(found.gram[0, 0]))
    assert abs(np.mean(sigmas)) < 3 / np.sqrt(len(sigmas))
    assert np.std(sigmas) == pytest.approx(1, abs=3 / np.sqrt(2 * len(sigmas)))


def test_the_contrast_within_cells_sharpens_the_split():
    whole, cells = (bench(None, 0.2, 128, FINE, cells=nside) for nside in (None, 64))
    truth = 1 + 0.05 * whole.t[SEEING], 0.1 * whole.t[SEEING]
    errors = [x.clean(0, *truth).epsilon_error[SEEING] for x in (whole, cells)]
    # The cells alone, with a quarter of the modes, would give twice the error.
    assert errors[1] < 1.4 * errors[0]
    fits = [cells.clean(index, *truth) for index in range(6)]
    sigmas = [(x.epsilon[[SEEING, COARSE]].sum() - 0.1) / x.epsilon_error[SEEING] for x in fits]
    assert abs(np.mean(sigmas)) < 3 / np.sqrt(len(sigmas))


@pytest.mark.slow
def test_a_steep_response_to_single_pixels_is_not_taken_for_false_galaxies():
    cells = bench(500, 0.02, 128, ("spikes", "fwhmg"), cells=32)
    response = np.exp(-0.3 * cells.t[0])
    fits = [cells.clean(index, response) for index in range(6)]
    assert np.median([cells.left(fit, index, response) for index, fit in enumerate(fits)]) < 0.02
    assert all(abs(fit.epsilon[0]) < 3 * fit.epsilon_error[0] for fit in fits)


@pytest.mark.slow
def test_deep_holes_in_single_pixels_are_not_taken_for_false_galaxies():
    cells = bench(500, 0.1, 256, ("holes", "fwhmg"), cells=128)
    holes = cells.t[0]
    # A cell with a hole is the mean of fewer pixels, and so is rougher, as one with too few galaxies is.
    divided = [cells.clean(index, 1 - 0.85 * (holes > 0)) for index in range(20, 24)]
    assert not any(fit.additive.any() for fit in divided)
    added = cells.clean(20, 1.0, 0.15 * holes)
    assert added.epsilon[0] == pytest.approx(0.15, abs=3 * added.epsilon_error[0])
    assert added.epsilon_error[0] < 0.02


def test_a_template_that_acts_within_the_cells_alone_is_named_with_its_slope():
    cells = bench(500, 0.02, 128, FINE, cells=32)
    grid, speckle = cells.method._cells.grid, cells.t[SPECKLE]
    correction = cells.clean(1, 1 + 0.1 * (speckle - grid.means(speckle)[grid.cell]))
    assert correction.active[SPECKLE]
    assert correction.beta[SPECKLE] == pytest.approx(0.1, abs=0.01)
    assert SPECKLE in correction.responses.scale_dependent
