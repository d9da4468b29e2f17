"""`flexible` against injected truths, and its parts against dense linear algebra and enumeration."""

from dataclasses import replace
from itertools import product

import healpy as hp
import numpy as np
import pytest
from flexible_bench import AIRMASS, DUST, FLAG, SEEING, ZPT, bench
from numpy.polynomial.legendre import legval
from scipy.special import betaln, gammaln, ndtr
from scipy.stats import binom

from hybrid_mpi import Flag, Observation
from hybrid_mpi.methods.flexible import averaging, gibbs, priors, tuning
from hybrid_mpi.methods.flexible.method import FlexibleOptions
from hybrid_mpi.methods.flexible.terms import Bends, symmetrised
from hybrid_mpi.methods.flexible.whitening import Whitener
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
from hybrid_mpi.survey.builtin_responses import builtin_response
from hybrid_mpi.survey.templates import standardise


@pytest.fixture
def deep():
    return bench(500, 0.02)


# Without noise, the exact fit gains from a mock's sharp last multipole, which no local filter can.
@pytest.mark.parametrize(("noise", "loss"), [(0, 1.25), (0.02, 1.05), (5, 1.05)])
def test_whitened_fits_come_near_the_exact_ones_and_know_their_errors(noise, loss):
    whole, maps = builtin_maps(32, 4)
    footprint = Footprint(32, whole.pixels, np.random.default_rng(0).uniform(0.3, 1, whole.size))
    spectrum = 0.2 * builtin_spectrum(footprint.lmax)
    points = np.array(hp.pix2vec(32, footprint.pixels)).T
    angles = np.linspace(0, np.pi, 5000)
    table = legval(np.cos(angles), spectrum * (2 * np.arange(len(spectrum)) + 1) / (4 * np.pi))
    covariance = np.interp(np.arccos((points @ points.T).clip(-1, 1)), angles, table)
    covariance += np.diag(tuning.NUGGET * table[0] + noise / footprint.coverage)
    whitener = Whitener(footprint, spectrum, noise / footprint.coverage)
    for name in ("stars", "ebv", "fwhmg"):
        template = standardise(maps[name], footprint)[0]
        weights = whitener.transposed(list(whitener(template)))
        stated = 1 / (weights @ template)
        real = weights @ covariance @ weights * stated**2
        design = np.array([template, np.ones_like(template)])
        least = np.linalg.inv(design @ np.linalg.solve(covariance, design.T))[0, 0]
        assert 0.999 < real / least < loss**2
        assert stated == pytest.approx(real, rel=0.15)


@pytest.mark.parametrize(("levels", "count"), [(2, 0), (3, 1), (5, 3), (1000, 8)])
def test_bends_are_orthonormal_and_no_more_than_the_values_allow(levels, count):
    values = np.random.default_rng(0).integers(levels, size=5000) / (levels - 1) * 4 - 1
    bends = Bends(values, np.full(5000, 1 / 5000), 8)
    assert len(bends) == count
    maps = np.vstack(
        [bends.curves[:, bends.bins_of(values)], np.ones(5000), (values - values.mean()) / values.std()]
    )
    np.testing.assert_allclose(maps @ maps.T / 5000, np.eye(count + 2), atol=5e-3)


def test_the_sampler_gives_the_probabilities_of_a_sum_over_every_model(monkeypatch):
    monkeypatch.setattr(averaging, "SIZE_GRID", np.zeros(1))
    monkeypatch.setattr(averaging, "_propose", lambda angle, _: angle)
    rng, size, angle, idle = np.random.default_rng(3), 3, 0.6, 5.0
    roots = rng.normal(size=(2, size, 5))
    grams, pulls = 400 * roots @ roots.swapaxes(1, 2), rng.normal(0, 70, (2, size))
    mixing = np.array([[1, 0.3], [0, 0.8]])
    likelihood = averaging.TermLikelihood(grams, np.array([pulls] * 3), np.zeros(3), mixing)
    families = np.ones(len(priors.Family))
    prior = priors.Prior(
        np.zeros(size, np.int64), np.ones(size), np.ones(size), idle * families, families / 20
    )

    precision = np.einsum("sa,sb,sij->aibj", mixing, mixing, grams).reshape(2 * size, -1)
    pull = (mixing.T @ pulls).ravel()
    share = np.sin(angle) / (np.sin(angle) + np.cos(angle))
    # The prior covariance of (total, additive), for each kind.
    blocks = np.array([0 * np.eye(2), np.outer([1, share], [1, share]), [[1, 0], [0, 0]], [[1, 1], [1, 1]]])
    blocks = np.vstack([blocks, [blocks[2] + blocks[3]]]) / 400
    weights, means, models = [], [], np.array(list(product(range(5), repeat=size)))
    for kinds in models:
        covariance = np.einsum("iab,ij->aibj", blocks[kinds], np.eye(size)).reshape(2 * size, -1)
        spread = np.eye(2 * size) + covariance @ precision
        means.append(np.linalg.solve(spread, covariance @ pull))
        counts = np.bincount(kinds, minlength=5)[1:]
        acting = counts.sum()
        log_prior = betaln(acting + tuning.EXPECTED[0], idle - acting)
        log_prior += gammaln(counts + tuning.KIND_WEIGHTS[1:]).sum() - gammaln(acting + gibbs.ALL_WEIGHTS)
        weights.append(np.exp(log_prior + (pull @ means[-1] - np.linalg.slogdet(spread)[1]) / 2))
    weights = np.array(weights) / np.sum(weights)

    found = averaging.average(
        likelihood, prior, averaging.GibbsState(np.zeros(size, np.int64), angle), 4000, rng
    )
    exact = weights @ (models > 0)
    assert np.any((exact > 0.2) & (exact < 0.8))
    np.testing.assert_allclose(found.acting, exact, atol=0.03)
    draws = found.draws.reshape(len(found.draws), -1)
    assert np.all(np.abs(draws.mean(axis=0) - weights @ means) < 0.12 * draws.std(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(("mean_count", "power"), [(500, 0.02), (None, 1), (0.3, 1)])
def test_leaves_uncontaminated_maps_exactly_as_they_are(mean_count, power):
    corrections = [bench(mean_count, power).clean(index) for index in range(120)]
    altered = sum(np.any(each.multiplicative != 1) or np.any(each.additive != 0) for each in corrections)
    assert altered <= binom.ppf(0.995, len(corrections), FlexibleOptions().false_alarm)


def test_draws_a_curve_that_turns_over_within_its_errors(deep):
    def response(x):
        return 1 + 0.15 * np.sin(1.2 * x)

    correction = deep.clean(0, response(deep.t[SEEING]))
    assert deep.left(correction, 0, response(deep.t[SEEING])) < 0.12
    curves = correction.responses
    miss = np.abs(curves.change[SEEING] - (response(curves.at[SEEING]) - 1))
    assert np.all(miss < 4 * curves.error[SEEING] + 0.003)
    assert curves.error[SEEING].max() < 0.02
    assert np.abs(np.delete(curves.change, SEEING, axis=0)).max() < 0.02
    assert not curves.interactions
    assert not curves.scale_dependent


def test_follows_a_saturation_that_three_templates_share(deep):
    completeness = ndtr(1.2 - 0.5 * deep.t[SEEING] - 0.3 * deep.t[DUST] + 0.3 * deep.t[ZPT])
    correction = deep.clean(1, completeness)
    assert deep.left(correction, 1, completeness) < 0.06
    assert correction.active[[SEEING, DUST, ZPT]].all()
    assert correction.multiplicative @ deep.footprint.weights == pytest.approx(1, abs=2e-3)


def test_names_an_interaction_and_its_size(deep):
    both = deep.t[SEEING] * deep.t[AIRMASS]
    curves = deep.clean(2, np.exp(0.08 * deep.t[SEEING] + 0.04 * both)).responses
    assert list(curves.interactions) == [(SEEING, AIRMASS)]
    assert curves.interactions[SEEING, AIRMASS] == pytest.approx(0.04 * both.std(), rel=0.15)


def test_finds_a_slope_that_holds_on_large_scales_alone(deep):
    footprint = deep.footprint
    smooth, covered = (
        hp.smoothing(footprint.expand(values), sigma=0.035, iter=0)[footprint.pixels]
        for values in (deep.t[SEEING], 1.0)
    )
    response = np.exp(0.2 * smooth / covered)
    correction = deep.clean(3, response)
    assert correction.responses.scale_dependent == (SEEING,)
    assert deep.left(correction, 3, response) < 0.2


def test_the_first_bend_of_a_lognormal_template_is_its_logarithm():
    logarithm = np.random.default_rng(0).normal(0, 1.2, 20_000)
    values = np.exp(logarithm) / np.exp(logarithm).std() - 0.5
    assert np.corrcoef(symmetrised(values), logarithm)[0, 1] > 0.995
    bends = Bends(values, np.full(len(values), 1 / len(values)), 8)
    design = np.column_stack([np.ones(len(values)), values, bends.curves[0, bends.bins_of(values)]])
    assert np.std(logarithm - design @ np.linalg.lstsq(design, logarithm)[0]) < 0.12 * logarithm.std()


def test_follows_a_bend_at_the_foot_of_a_long_tail():
    survey = bench(500, 0.02, names=("crowding", "fwhmg"))
    logarithm = np.log(survey.t[0] - survey.t[0].min() + 0.02)
    response = np.exp(0.15 * np.tanh((logarithm - logarithm.mean()) / logarithm.std()))
    assert survey.left(survey.clean(0, response), 0, response) < 0.15


def test_a_surface_takes_bends_and_products_of_smooth_parts(deep, monkeypatch):
    response = builtin_response("smooth", {"ebv": deep.t[DUST], "depth2fwhm": deep.t[ZPT]}, deep.footprint)[0]
    left = deep.left(deep.clean(0, response), 0, response)
    monkeypatch.setattr(tuning, "SURFACES", tuning.SURFACES[:1])
    assert left < 0.6 * deep.left(deep.clean(0, response), 0, response)


def test_a_dipole_reaches_no_large_scale_but_its_own():
    footprint = Footprint.full_sky(16)
    whitener = Whitener(footprint, 0.02 * builtin_spectrum(footprint.lmax), np.full(footprint.size, 0.01))
    *others, own = (part @ part for part in whitener(hp.pix2vec(16, footprint.pixels)[0]))
    assert others[-1] < 1e-3 * own
    assert sum(others) < 0.1 * own


def test_a_ceiling_on_false_objects_has_a_flag_of_its_own():
    survey = bench(30, 1)
    for stars, held in ((2.0, False), (9.0, True)):
        flags = survey.clean(0, 1.0, stars * (survey.t[FLAG] > 0)).flags
        assert flags & (Flag.AT_CEILING | Flag.AT_FLOOR) == held * Flag.AT_CEILING


@pytest.fixture(scope="module")
def oscillating():
    """The correction of a response that no product describes, and the share of it that is left."""
    fine = bench(5000, 0.001)
    x, y, z = fine.t[[SEEING, AIRMASS, ZPT]]
    response = np.exp(0.05 * (x + y + z) + 0.15 * np.sin(1.5 * x + y) * np.cos(1.5 * z - y))
    correction = fine.clean(0, response)
    return correction, fine.left(correction, 0, response)


def test_a_surface_takes_what_products_cannot(oscillating):
    correction, left = oscillating
    assert correction.diagnostics["surface_rms"] > 0.01
    assert left < 0.12


@pytest.mark.xfail(
    strict=True,
    reason="it leaves 0.112: the surface is smooth in the seeing's logarithm, where this oscillates",
)
def test_a_surface_leaves_under_a_tenth_of_it(oscillating):
    assert oscillating[1] < 0.1


@pytest.mark.parametrize(("epsilon", "beta"), [(0.15, 0), (0, 0.15), (0.12, -0.12)])
def test_tells_additive_from_multiplicative(epsilon, beta):
    near = bench(None, 1)
    found = [near.clean(k, 1 + beta * near.t[SEEING], epsilon * near.t[SEEING]) for k in range(4)]
    for name, true in (("epsilon", epsilon), ("beta", beta)):
        values = np.array([getattr(each, name)[SEEING] for each in found])
        errors = np.array([getattr(each, f"{name}_error")[SEEING] for each in found])
        assert errors.max() < 0.03
        assert np.all(np.abs(values - true) < 4 * errors + 0.005)
    assert not any(each.flags for each in found)


def test_divides_when_the_split_is_unknown_and_redraws_the_doubt():
    noisy = bench(10, 0.002)
    correction = noisy.clean(0, 1.0, 0.15 * noisy.t[SEEING])
    assert correction.flags == Flag.SPLIT_UNKNOWN
    assert not correction.additive.any()
    rng = np.random.default_rng(0)
    slopes = np.array([np.mean(correction.redraw(rng)[1] * noisy.t[SEEING]) for _ in range(100)])
    assert np.mean(np.abs(slopes) < 0.02) > 0.1
    assert np.mean(slopes > 0.08) > 0.1


def test_redrawn_maps_lie_as_far_from_the_fit_as_the_truth_does(deep):
    logarithm = 0.1 * np.tanh(deep.t[SEEING]) - 0.05 * deep.t[DUST] + 0.02 * deep.t[SEEING] * deep.t[ZPT]
    real, stated = [], []
    for index in range(10):
        correction, rng = deep.clean(index, np.exp(logarithm)), np.random.default_rng(index)
        best = np.log(correction.multiplicative * (1 + correction.additive))
        real.append(np.var(best - logarithm))
        stated += [np.var(np.log(m * (1 + a)) - best) for m, a in (correction.redraw(rng) for _ in range(20))]
    # Some 40 degrees of freedom in all.
    assert 0.45 < np.mean(real) / np.mean(stated) < 2


def test_a_regions_terms_stay_lines():
    regional = bench(500, 0.02, regional_terms=2)
    x, y = regional.t[[ZPT, SEEING]]
    curves = regional.clean(0, np.exp(0.1 * x + 0.1 * y + 0.05 * x * y)).responses
    assert all(ZPT not in pair for pair in curves.interactions)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "response"),
    [
        ((30, 1), lambda t: 1 - 0.7 * (t[FLAG] > 0)),
        ((500, 0.02), lambda t: 1e-4 + (t[SEEING] < 1.5)),
        ((None, 1e-3), lambda t: np.exp(0.6 * t[SEEING] - 0.4 * t[DUST])),
        ((0.3, 1), lambda t: np.exp(-0.6 * t[SEEING])),
        ((1000, 1, 16, ("fwhmg",)), lambda t: np.exp(0.3 * t[SEEING])),
    ],
    ids=["rare flag", "hole", "dominant", "sparse", "coarse"],
)
def test_never_runs_away(arguments, response):
    survey = bench(*arguments)
    for index in range(2):
        correction = survey.clean(index, response(survey.t))
        assert np.isfinite(correction.additive).all()
        assert 0 < correction.multiplicative.min() <= correction.multiplicative.max() < np.inf
        assert survey.left(correction, index, response(survey.t)) < 0.5
        assert bool(correction.flags & Flag.AT_FLOOR) or response(survey.t).min() > 0.02


def test_a_fit_that_makes_the_map_rougher_is_refused(deep, monkeypatch):
    solve = deep.method._solver.solve
    monkeypatch.setattr(deep.method._solver, "solve", lambda *given: replace(solve(*given), excess=100))
    correction = deep.clean(0, np.exp(0.1 * deep.t[SEEING]))
    assert correction.flags == Flag.NOT_CONVERGED
    assert np.all(correction.multiplicative == 1)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_an_empty_or_flat_map_is_unchanged(deep, level):
    flat = np.full(deep.footprint.size, level)
    assert np.all(deep.method.clean(Observation(flat, flat), np.random.default_rng(0)).multiplicative == 1)
