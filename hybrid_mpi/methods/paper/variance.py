"""Var[n/Π(1 + b_i δM_i)] as a function of b: its values, its derivatives and its minimum."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.sky.contamination import beta_limits

FACTOR_FLOOR = 0.01
KERNEL_BLOCK = 512  # pixels whose templates stay in the L1 and L2 caches while every b visits them
EXPANSION_BLOCK = 4096
MAX_NEWTON_STEPS = 60


@kernel(fastmath=True)
def _variances(betas: Floats, values: Floats, weights: Floats, templates: Floats) -> Floats:
    first = np.zeros(len(betas))
    second = np.zeros(len(betas))
    product = np.zeros(KERNEL_BLOCK)
    for start in range(0, len(values), KERNEL_BLOCK):
        block = values[start : start + KERNEL_BLOCK]
        share = weights[start : start + KERNEL_BLOCK]
        for walker in range(len(betas)):
            for pixel in range(len(block)):
                product[pixel] = 1.0
            for index in range(len(templates)):
                beta = betas[walker, index]
                template = templates[index, start : start + KERNEL_BLOCK]
                for pixel in range(len(block)):
                    product[pixel] *= 1.0 + beta * template[pixel]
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


def _frozen(array: Floats) -> Floats:
    """numba compiles once per signature, and shared arrays are read-only, so all are passed that way."""
    view = np.ascontiguousarray(array, dtype=float).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Expansion:
    """The variance to second order about `centre`."""

    centre: Floats
    value: float
    gradient: Floats
    hessian: Floats

    def __call__(self, betas: Floats) -> Floats:
        offsets = betas - self.centre
        return self.value + ((self.gradient + 0.5 * offsets @ self.hessian) * offsets).sum(axis=-1)


class Variance:
    """The weighted variance of maps divided by the product over `templates`."""

    def __init__(self, templates: Floats, weights: Floats) -> None:
        self.templates = _frozen(templates)
        self.weights = _frozen(weights)
        self.lowest, self.highest = beta_limits(templates, FACTOR_FLOOR)

    def allowed(self, betas: Floats) -> Booleans:
        return np.asarray(((betas > self.lowest) & (betas < self.highest)).all(axis=-1))

    def __call__(self, values: Floats, betas: Floats) -> Floats:
        """The exact variance for each row of `betas`; infinite where a factor is below the floor."""
        allowed = self.allowed(betas)
        result = np.full(len(betas), np.inf)
        result[allowed] = _variances(_frozen(betas[allowed]), _frozen(values), self.weights, self.templates)
        return result

    def expand(self, values: Floats, centre: Floats) -> Expansion:
        """With r = n/Π and u_i = δM_i/(1 + b_i δM_i): ∂_i r = −r u_i, ∂_i ∂_j r = r u_i u_j (1 + δ_ij)."""
        size = len(centre)
        moments = np.zeros(2)  # ⟨r⟩, ⟨r²⟩
        slopes = np.zeros((2, size))  # ⟨r u⟩, ⟨r² u⟩
        curves = np.zeros((2, size, size))  # ⟨r u u⟩, ⟨r² u u⟩
        for start in range(0, len(values), EXPANSION_BLOCK):
            block = slice(start, start + EXPANSION_BLOCK)
            ratio, u = values[block], self.templates[:, block]
            if centre.any():
                factors = 1 + centre[:, None] * u
                ratio, u = ratio / factors.prod(axis=0), u / factors
            weighted = self.weights[block] * ratio
            for power, share in enumerate((weighted, weighted * ratio)):
                moments[power] += share.sum()
                slopes[power] += u @ share
                curves[power] += (u * share) @ u.T
        mean = moments[0]
        bend = curves[1] - mean * curves[0]
        hessian = 2 * (curves[1] + bend + np.diag(np.diag(bend)) - np.outer(slopes[0], slopes[0]))
        return Expansion(centre, moments[1] - mean**2, 2 * (mean * slopes[0] - slopes[1]), hessian)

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
