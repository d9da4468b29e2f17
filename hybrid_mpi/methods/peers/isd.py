"""The Dark Energy Survey's iterative systematics decontamination: one template's weights at a time."""

from typing import Any, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator
from scipy import sparse

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.peers.floor import floored
from hybrid_mpi.sky.observation import Observation

NULL_PERCENTILE = 68
STEPS_PER_TEMPLATE = 10
TAIL = 0.005  # of the pixels, at each end of a template


class IsdOptions(Frozen):
    threshold: float = Field(default=2.0, gt=0)
    """A trend is removed if its Δχ² is this many times the 68th percentile of the null mocks'."""
    bins: int = Field(default=10, ge=2, le=15)
    """The number of bins of equal area. It is at most 15, so that 20 mocks give their covariance."""
    order: int = Field(default=1, ge=1, le=5)
    """The degree of the fitted polynomial, from 1 to 5."""

    @model_validator(mode="after")
    def _enough_bins(self) -> Self:
        if self.order >= self.bins:
            raise ValueError(f"order = {self.order} needs at least {self.order + 1} bins; raise bins")
        return self

    @model_serializer(mode="wrap")
    def _leave_out_a_linear_order(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Result files from before this key lack it, and must still resume."""
        return {key: value for key, value in dump(self).items() if (key, value) != ("order", 1)}


class Isd(Method):
    """Iterative systematics decontamination.

    A trend is the density in bins of one template, over the map's mean, less 1.
    Its area-weighted mean is 0, so its last bin is left out and a curve through it needs no constant.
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
        # A template with two values allows only a line.
        self._orders = [min(options.order, block.shape[0]) for block in blocks]
        self._designs = [block @ self._powers(position).T for position, block in enumerate(blocks)]
        self._bins = _spans([len(design) for design in self._designs])
        self._terms = _spans(self._orders)

    def null_statistic(self, observation: Observation) -> Floats:
        return self._trends(observation.density)

    def calibrate(self, statistics: Floats) -> None:
        # The Δχ² of a curve is a quadratic form of its coefficients. Over Δχ²₆₈, the form is a `_metric`.
        self._fits = np.zeros((sum(self._orders), statistics.shape[1]))
        self._metrics = []
        for bins, terms, design in zip(self._bins, self._terms, self._designs, strict=True):
            trends = statistics[:, bins]
            moments = trends.T @ trends
            self._fits[terms, bins] = _fit_weights(moments, design)
            metric = design.T @ np.linalg.pinv(moments, hermitian=True) @ design
            # A mock that helped to make the covariance would look quieter than a new map does.
            others = _fit_weights(moments - trends[:, :, None] * trends[:, None, :], design)
            nulls = np.einsum("mkb,mb->mk", others, trends)
            self._metrics.append(
                metric / np.percentile((nulls @ metric * nulls).sum(axis=1), NULL_PERCENTILE)
            )

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        count = len(self._terms)
        divisor, beta, flags = np.ones_like(observation.density), np.zeros(count), Flag.NONE
        for _ in range(STEPS_PER_TEMPLATE * count):
            fitted = self._fits @ self._trends(observation.density / divisor)
            curves = [fitted[terms] for terms in self._terms]
            significance = [c @ metric @ c for c, metric in zip(curves, self._metrics, strict=True)]
            worst = int(np.argmax(significance))
            if significance[worst] <= self.options.threshold:
                break
            divisor, flags = floored(divisor * (1 + curves[worst] @ self._powers(worst)))
            beta[worst] += curves[worst][0]
        else:
            flags |= Flag.NOT_CONVERGED
        return Correction(divisor, np.zeros_like(divisor), active=beta != 0, beta=beta, flags=flags)

    def _powers(self, position: int) -> Floats:
        """A template, then its higher powers less their mean and their line, so that β stays the slope."""
        footprint, template = self.context.footprint, self.context.templates[position]
        if self._orders[position] == 1:
            return template[None]
        # The Dark Energy Survey masks the extremes, where a polynomial runs away. Here they stop bending.
        held = template.clip(*np.quantile(template, [TAIL, 1 - TAIL]))
        powers = footprint.centre(np.vander(held, self._orders[position] + 1, increasing=True).T[2:])
        slopes = powers @ (footprint.weights * template) / footprint.mean(template**2)
        return np.vstack([template, powers - np.outer(slopes, template)])

    def _trends(self, density: Floats) -> Floats:
        return self._bin_means @ density / self.context.footprint.mean(density) - 1


def _equal_area_bins(template: Floats, weights: Floats, bins: int) -> Integers:
    """Equal values stay together, so a template with few values gets fewer bins, but at least two."""
    _, level = np.unique(template, return_inverse=True)
    areas = np.bincount(level, weights)
    index = np.minimum((np.cumsum(areas) - areas / 2) * bins, bins - 1).astype(int)
    return np.unique(index, return_inverse=True)[1][level]


def _spans(lengths: list[int]) -> list[slice]:
    return [slice(end - length, end) for end, length in zip(np.cumsum(lengths), lengths, strict=True)]


def _fit_weights(covariance: Floats, design: Floats) -> Floats:
    """What gives a trend's generalised least-squares coefficients, for one covariance or a stack."""
    weights = np.swapaxes(np.linalg.pinv(covariance, hermitian=True) @ design, -1, -2)
    normal = weights @ design
    return weights / normal if design.shape[1] == 1 else np.linalg.pinv(normal, hermitian=True) @ weights


METHOD = Isd
