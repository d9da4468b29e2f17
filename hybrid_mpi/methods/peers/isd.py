"""The Dark Energy Survey's iterative systematics decontamination: one template's weights at a time."""

import numpy as np
from pydantic import Field
from scipy import sparse

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.flags import Flag
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.peers.floor import floored
from hybrid_mpi.sky.observation import Observation

NULL_PERCENTILE = 68
STEPS_PER_TEMPLATE = 10


class IsdOptions(Frozen):
    threshold: float = Field(default=2.0, gt=0)
    bins: int = Field(default=10, ge=2, le=15)  # the fewest null mocks, 20, must give their covariance


class Isd(Method):
    """A trend is the density in bins of one template, over the map's mean, less 1.

    Its area-weighted mean is 0, so its last bin is left out and a line through it needs only a slope.
    """

    Options = IsdOptions
    options: IsdOptions

    def __init__(self, context: Context, options: IsdOptions) -> None:
        super().__init__(context, options)
        weights, blocks = context.footprint.weights, []
        for template in context.templates:
            index = _equal_area_bins(template, weights, options.bins)
            shares = weights / np.bincount(index, weights)[index]
            blocks.append(sparse.csr_matrix((shares, (index, np.arange(len(index)))))[:-1])
        self._bin_means = sparse.vstack(blocks, format="csr")
        self._centres = [block @ row for block, row in zip(blocks, context.templates, strict=True)]
        ends = np.cumsum([len(centres) for centres in self._centres])
        self._spans = [slice(end - len(c), end) for end, c in zip(ends, self._centres, strict=True)]

    def null_statistic(self, observation: Observation) -> Floats:
        return self._trends(observation.density)

    def calibrate(self, statistics: Floats) -> None:
        # A line's Δχ² is its slope squared times a constant, so Δχ²/Δχ²₆₈ is slope²/slope²₆₈.
        self._slopes = np.zeros((len(self._spans), statistics.shape[1]))
        self._null_squares = np.empty(len(self._spans))
        for position, (span, centres) in enumerate(zip(self._spans, self._centres, strict=True)):
            trends = statistics[:, span]
            moments = trends.T @ trends
            self._slopes[position, span] = _slope_weights(moments, centres)
            # A mock that helped to make the covariance would look quieter than a new map does.
            others = _slope_weights(moments - trends[:, :, None] * trends[:, None, :], centres)
            self._null_squares[position] = np.percentile((others * trends).sum(axis=1) ** 2, NULL_PERCENTILE)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        templates = self.context.templates
        divisor, beta, flags = np.ones_like(observation.density), np.zeros(len(templates)), Flag.NONE
        for _ in range(STEPS_PER_TEMPLATE * len(templates)):
            slopes = self._slopes @ self._trends(observation.density / divisor)
            significance = slopes**2 / self._null_squares
            worst = significance.argmax()
            if significance[worst] <= self.options.threshold:
                break
            divisor, flags = floored(divisor * (1 + slopes[worst] * templates[worst]))
            beta[worst] += slopes[worst]
        else:
            flags |= Flag.NOT_CONVERGED
        return Correction(divisor, np.zeros_like(divisor), active=beta != 0, beta=beta, flags=flags)

    def _trends(self, density: Floats) -> Floats:
        return self._bin_means @ density / self.context.footprint.mean(density) - 1


def _equal_area_bins(template: Floats, weights: Floats, bins: int) -> Integers:
    """Equal values stay together, so a template with few values gets fewer bins, but at least two."""
    _, level = np.unique(template, return_inverse=True)
    areas = np.bincount(level, weights)
    index = np.minimum((np.cumsum(areas) - areas / 2) * bins, bins - 1).astype(int)
    return np.unique(index, return_inverse=True)[1][level]


def _slope_weights(covariance: Floats, centres: Floats) -> Floats:
    """What gives a trend's generalised least-squares slope, for one covariance or a stack."""
    weights = np.linalg.pinv(covariance, hermitian=True) @ centres
    return weights / (weights @ centres)[..., None]


METHOD = Isd
