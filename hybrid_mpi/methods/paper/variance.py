"""Var[n/Π(1 + b_i δM_i)] as a function of b: its values, its derivatives and its minimum."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.sky.contamination import beta_limits

FACTOR_FLOOR = 0.01
BLOCK = 512  # pixels whose templates stay in the L1 and L2 caches while every b visits them
MAX_NEWTON_STEPS = 60


@kernel(fastmath=True)
def _divisor(beta: Floats, templates: Floats, start: int, product: Floats) -> None:
    """Π(1 + b_i δM_i) for the pixels from `start` on. Four factors a pass keep it in the registers."""
    last = len(beta) - 1
    for pixel in range(len(product)):
        product[pixel] = 1.0
    for i in range(0, last + 1, 4):
        a, b = beta[i], beta[i + 1] if i + 1 <= last else 0.0
        c, d = beta[i + 2] if i + 2 <= last else 0.0, beta[i + 3] if i + 3 <= last else 0.0
        w, x = templates[i, start:], templates[min(i + 1, last), start:]
        y, z = templates[min(i + 2, last), start:], templates[min(i + 3, last), start:]
        for p in range(len(product)):
            product[p] *= (1.0 + a * w[p]) * (1.0 + b * x[p]) * (1.0 + c * y[p]) * (1.0 + d * z[p])


@kernel(fastmath=True)
def _variances(betas: Floats, values: Floats, weights: Floats, templates: Floats) -> Floats:
    first = np.zeros(len(betas))
    second = np.zeros(len(betas))
    product = np.zeros(BLOCK)
    for start in range(0, len(values), BLOCK):
        block, share = values[start : start + BLOCK], weights[start : start + BLOCK]
        for walker in range(len(betas)):
            _divisor(betas[walker], templates, start, product[: len(block)])
            total = squares = 0.0
            for pixel in range(len(block)):
                ratio = block[pixel] / product[pixel]
                total += share[pixel] * ratio
                squares += share[pixel] * ratio * ratio
            first[walker] += total
            second[walker] += squares
    for walker in range(len(betas)):
        second[walker] -= first[walker] * first[walker]
    return second


@kernel(fastmath=True)
def _moments(beta: Floats, values: Floats, weights: Floats, templates: Floats) -> Floats:
    """⟨r u_i u_j⟩ and ⟨r² u_i u_j⟩ as (power, i, j), where a last u of 1 follows those of the templates."""
    size = len(beta) + 1
    product, u, shared = np.zeros(BLOCK), np.zeros((size, BLOCK)), np.zeros((2 * size, BLOCK))
    part, total = np.zeros((2 * size, size)), np.zeros((2 * size, size))
    for start in range(0, len(values), BLOCK):
        block, share = values[start : start + BLOCK], weights[start : start + BLOCK]
        _divisor(beta, templates, start, product[: len(block)])
        once, twice, ones = shared[size - 1], shared[2 * size - 1], u[size - 1]
        for pixel in range(len(block)):
            ratio = block[pixel] / product[pixel]
            once[pixel], twice[pixel] = share[pixel] * ratio, share[pixel] * ratio * ratio
        for pixel in range(BLOCK):
            ones[pixel] = pixel < len(block)
        for i in range(size - 1):
            template, own, first, second = templates[i, start:], u[i], shared[i], shared[size + i]
            for pixel in range(len(block)):
                own[pixel] = template[pixel] / (1.0 + beta[i] * template[pixel])
            for pixel in range(len(block), BLOCK):
                own[pixel] = 0.0
            for pixel in range(BLOCK):
                first[pixel], second[pixel] = once[pixel] * own[pixel], twice[pixel] * own[pixel]
        np.dot(shared, u.T, part)
        for i in range(2 * size):
            for j in range(size):
                total[i, j] += part[i, j]
    return total.reshape(2, size, size)


@kernel(fastmath={"reassoc", "contract"})
def _quadratic(
    betas: Floats, centre: Floats, value: float, gradient: Floats, hessian: Floats, limits: Floats
) -> Floats:
    result = np.zeros(len(betas))
    for walker in range(len(betas)):
        for i in range(len(centre)):
            slope = gradient[i]
            for j in range(len(centre)):
                slope += 0.5 * hessian[i, j] * (betas[walker, j] - centre[j])
            result[walker] += slope * (betas[walker, i] - centre[i])
        result[walker] += value
        for i in range(len(centre)):
            if not limits[0, i] < betas[walker, i] < limits[1, i]:
                result[walker] = np.inf
    return result


def _frozen(array: Floats) -> Floats:
    """numba compiles once per signature, and shared arrays are read-only, so all are passed that way."""
    view = np.ascontiguousarray(array, dtype=float).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Expansion:
    """The variance to second order about `centre`; infinite beyond the lowest and highest β of `limits`."""

    centre: Floats
    value: float
    gradient: Floats
    hessian: Floats
    limits: Floats

    def __call__(self, betas: Floats) -> Floats:
        return _quadratic(betas, self.centre, self.value, self.gradient, self.hessian, self.limits)


class Variance:
    """The weighted variance of maps divided by the product over `templates`."""

    def __init__(self, templates: Floats, weights: Floats) -> None:
        self.templates = _frozen(templates)
        self.weights = _frozen(weights)
        self.limits = np.array(beta_limits(templates, FACTOR_FLOOR))

    def allowed(self, betas: Floats) -> Booleans:
        return np.asarray(((betas > self.limits[0]) & (betas < self.limits[1])).all(axis=-1))

    def __call__(self, values: Floats, betas: Floats) -> Floats:
        """The exact variance for each row of `betas`; infinite where a factor is below the floor."""
        allowed = self.allowed(betas)
        result = np.full(len(betas), np.inf)
        result[allowed] = _variances(_frozen(betas[allowed]), _frozen(values), self.weights, self.templates)
        return result

    def expand(self, values: Floats, centre: Floats) -> Expansion:
        """With r = n/Π and u_i = δM_i/(1 + b_i δM_i): ∂_i r = −r u_i, ∂_i ∂_j r = r u_i u_j (1 + δ_ij)."""
        sums = _moments(_frozen(centre), _frozen(values), self.weights, self.templates)
        moments, slopes, curves = sums[:, -1, -1], sums[:, -1, :-1], sums[:, :-1, :-1]
        mean = moments[0]
        bend = curves[1] - mean * curves[0]
        hessian = 2 * (curves[1] + bend + np.diag(np.diag(bend)) - np.outer(slopes[0], slopes[0]))
        return Expansion(
            centre, moments[1] - mean**2, 2 * (mean * slopes[0] - slopes[1]), hessian, self.limits
        )

    def minimise(self, values: Floats) -> Expansion:
        """The expansion at the minimum that damped Newton steps reach from b = 0."""
        here = self.expand(values, np.zeros(len(self.templates)))
        lengths = 0.5 ** np.arange(12)[:, None]
        for _ in range(MAX_NEWTON_STEPS):
            curvatures, axes = np.linalg.eigh(here.hessian)
            curvatures = np.maximum(np.abs(curvatures), 1e-12 * np.abs(curvatures).max())
            step = -axes @ (axes.T @ here.gradient / curvatures)
            if -step @ here.gradient < 1e-13 * here.value:
                break
            trials = here.centre + lengths * step
            better = next((b for b in trials if self(values, b[None])[0] < here.value), None)
            if better is None:
                break
            here = self.expand(values, better)
        return here
