import emcee
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

from hybrid_mpi.methods.paper.chain import run_chain
from hybrid_mpi.methods.paper.evolution import EvolutionSampler
from hybrid_mpi.methods.paper.hybrid import DRAW_RMS, calibrate_xi
from hybrid_mpi.methods.paper.variance import Variance
from hybrid_mpi.sky.batch_synthesis import Patches
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
from hybrid_mpi.survey.templates import standardise

FOOTPRINT, RAW = builtin_maps(64, 0)
TEMPLATES = np.array(
    [standardise(RAW[name], FOOTPRINT)[0] for name in ("fwhmg", "m50s", "depth2fwhm", "ebv")]
)
FIELD = LognormalField(Transforms(FOOTPRINT), builtin_spectrum(FOOTPRINT.lmax))
MAP = FOOTPRINT.centre((FIELD.draw(np.random.default_rng(0)) - 1) * (1 + 0.07 * TEMPLATES).prod(axis=0))
VARIANCE = Variance(TEMPLATES, FOOTPRINT.weights)
XI = 1e-3 * MAP.var()


def plain_variance(beta, values=MAP):
    return np.var(values / (1 + beta[:, None] * TEMPLATES).prod(axis=0))


def derivatives(function, point, step=1e-4):
    shifts = step * np.eye(len(point))
    gradient = np.array([function(point + a) - function(point - a) for a in shifts]) / (2 * step)
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    hessian = [
        [sum(sign * function(point + i * a + j * b) for i, j, sign in corners) for a in shifts]
        for b in shifts
    ]
    return gradient, np.array(hessian) / (4 * step**2)


@pytest.fixture(scope="module")
def minimum():
    return minimize(
        plain_variance, np.zeros(4), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-14}
    )


def test_the_kernel_is_numpy_s_weighted_variance():
    rng = np.random.default_rng(1)
    weights, betas = rng.dirichlet(np.ones(FOOTPRINT.size)), rng.normal(0, 0.03, (5, 4))
    ratios = MAP / (1 + betas[:, :, None] * TEMPLATES).prod(axis=1)
    expected = [np.cov(ratio, aweights=weights, bias=True) for ratio in ratios]
    np.testing.assert_allclose(Variance(TEMPLATES, weights)(MAP, betas), expected, rtol=1e-12)
    assert VARIANCE(MAP, np.array([[5.0, 0, 0, 0]]))[0] == np.inf


@pytest.mark.parametrize("size", [1, 4, 5, 7])
def test_the_expansion_has_the_variance_s_numerical_derivatives(size):
    templates = np.array([standardise(values, FOOTPRINT)[0] for values in RAW.values()])[-size:]
    centre = np.random.default_rng(size).normal(0, 0.02, size)
    expansion = Variance(templates, FOOTPRINT.weights).expand(MAP + 0.1, centre)

    def plain(beta):
        return np.var((MAP + 0.1) / (1 + beta[:, None] * templates).prod(axis=0))

    gradient, hessian = derivatives(plain, centre)
    assert expansion.value == pytest.approx(plain(centre), rel=1e-12)
    np.testing.assert_allclose(expansion.gradient, gradient, atol=1e-5 * MAP.var())
    np.testing.assert_allclose(expansion.hessian, hessian, atol=1e-4 * MAP.var())
    assert expansion(centre[None] + 1e-3)[0] == pytest.approx(plain(centre + 1e-3), rel=1e-5)
    assert expansion(centre[None] + 5)[0] == np.inf


@pytest.mark.slow
def test_the_batched_mocks_give_xi_the_distribution_that_full_transforms_give():
    footprint, raw = builtin_maps(16, 0)
    templates = np.array([standardise(raw[name], footprint)[0] for name in ("fwhmg", "m50s", "ebv")])
    variance, rng, count = Variance(templates, footprint.weights), np.random.default_rng(5), 3000
    spectrum, patches = 3 * builtin_spectrum(footprint.lmax), Patches(footprint)

    def gains(mocks):
        return [calibrate_xi([mock], variance, draws=100, rng=rng) for mock in mocks]

    def batched(spectrum):
        """One a sky, since the test takes them for independent."""
        return gains(list(patches.mocks(spectrum, count * len(patches), rng))[:: len(patches)])

    field = LognormalField(Transforms(footprint), spectrum)
    expected = gains(footprint.centre(field.draw(rng)) for _ in range(count))
    assert stats.ks_2samp(batched(spectrum), expected).pvalue > 1e-3
    assert stats.ks_2samp(batched(1.1 * spectrum), expected).pvalue < 1e-3


@pytest.mark.parametrize("walkers", [11, 32])
def test_the_sampler_moves_as_emcee_s_differential_evolution_does(walkers):
    def log_probability(points):
        return -0.5 * (points**2).sum(axis=1)

    rng, steps = np.random.default_rng(6), 600
    start = emcee.State(rng.normal(size=(walkers, 3)), random_state=np.random.RandomState(6).get_state())
    theirs = emcee.EnsembleSampler(walkers, 3, log_probability, moves=emcee.moves.DEMove(), vectorize=True)
    ours = EvolutionSampler(log_probability, (walkers, 3), rng)
    jumps = []
    for sampler in (ours, theirs):
        sampler.run_mcmc(start, steps)
        jumps.append(
            (np.diff(sampler.get_chain(), axis=0) ** 2).sum(axis=2).reshape(-1, walkers).mean(axis=1)
        )
    # Twice the plain error, for the slow drift of the ensemble's own width.
    assert abs(jumps[0].mean() - jumps[1].mean()) < 4 * 2 * np.hypot(*map(stats.sem, jumps))
    accepted = [sampler.acceptance_fraction.mean() for sampler in (ours, theirs)]
    assert accepted[0] == pytest.approx(accepted[1], abs=4 * 2 * np.sqrt(2 * 0.25 / (walkers * steps)))
    np.testing.assert_allclose(ours.get_log_prob()[-1], log_probability(ours.get_chain()[-1]))


def test_xi_is_what_the_quadratic_expansion_gives_for_the_same_draws():
    mocks = [FOOTPRINT.centre(FIELD.draw(np.random.default_rng(seed))) for seed in range(10, 20)]
    rng, changes = np.random.default_rng(2), []
    for mock in mocks:
        betas = rng.normal(0, DRAW_RMS, (100, 4))
        gradient, hessian = derivatives(lambda beta, mock=mock: plain_variance(beta, mock), np.zeros(4))
        changes.append((betas @ gradient + 0.5 * np.einsum("di,ij,dj->d", betas, hessian, betas)).min())
    xi = calibrate_xi(mocks, VARIANCE, draws=100, rng=np.random.default_rng(2))
    assert xi == pytest.approx(
        -np.mean(changes), rel=0.01
    )  # the cubic term is about DRAW_RMS of the square one


@pytest.mark.parametrize(("dispersion", "steps"), [(None, 100), (0.03, 500)])
def test_the_chain_finds_the_true_minimum(minimum, dispersion, steps):
    rng = np.random.default_rng(3)
    start = dispersion and rng.normal(0, dispersion, (32, 4))
    if dispersion:
        assert min(map(plain_variance, start)) > minimum.fun + 10 * XI
    chain = run_chain(VARIANCE, MAP, XI, walkers=32, steps=steps, rng=rng, start=start)
    assert -1e-6 < (plain_variance(chain.best) - minimum.fun) / XI < 0.01
    assert chain.gap == pytest.approx((plain_variance(chain.best) - minimum.fun) / XI, abs=1e-6)


@pytest.mark.parametrize("xi", [XI, 30 * XI])
def test_the_chain_s_covariance_is_the_scaled_inverse_hessian(minimum, xi):
    samples = run_chain(VARIANCE, MAP, xi, walkers=32, steps=2500, rng=np.random.default_rng(4)).samples[300:]
    expected = xi**2 / (2 * minimum.fun) * np.linalg.inv(derivatives(plain_variance, minimum.x)[1])
    whitened = (samples - minimum.x) @ np.linalg.inv(np.linalg.cholesky(expected)).T
    independent = samples[..., 0].size / emcee.autocorr.integrated_time(samples).max()
    tolerance = 4 * np.sqrt(2 / independent)
    assert tolerance < 0.1
    np.testing.assert_allclose(np.cov(whitened.reshape(-1, 4).T), np.eye(4), atol=tolerance)
