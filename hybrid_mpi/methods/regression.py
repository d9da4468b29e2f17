"""Steps 1 and 2 of the paper: generalised least squares for ζ, and the test for active templates."""

from functools import cached_property
from typing import Self

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.console import tracked
from hybrid_mpi.sky.transforms import Transforms


class Regression:
    """Fits templates to maps with weight 1/C_ℓ. The templates are filtered once, so a fit needs no transform.

    `power` is the spectrum of the galaxy field with its shot noise.
    """

    null_projections: Floats  # (mock, template): `project` of uncontaminated mocks
    covariance: Floats  # of `project` on an uncontaminated map

    def __init__(self, transforms: Transforms, templates: Floats, power: Floats) -> None:
        self._transforms, self._templates = transforms, templates
        self.weight = weight = 1 / np.maximum(power, 1e-6 * power.max())
        weight[:2] = 0, weight[2]

    @cached_property
    def filters(self) -> Floats:
        """C⁻¹ δM of each template. They take two transforms each, so they are made on first use."""
        footprint, filters = self._transforms.footprint, np.empty_like(self._templates)
        for row, template in zip(filters, tracked(self._templates, "Filtering the templates"), strict=True):
            row[:] = footprint.coverage * self._transforms.filter(footprint.coverage * template, self.weight)
            row -= row.sum() * footprint.weights  # blind to a map's mean
        filters *= footprint.pixel_area
        return filters

    @cached_property
    def gram(self) -> Floats:
        """δMᵀ C⁻¹ δM between the templates."""
        return self.filters @ self._templates.T

    def prepared(self) -> Self:
        """Make the filters now, so that the ranks share one copy of them."""
        _ = self.gram
        return self

    def calibrate(self, null_projections: Floats) -> None:
        """Take the errors from uncontaminated mocks, whose projections have zero mean."""
        self.null_projections = null_projections
        self.covariance = null_projections.T @ null_projections / len(null_projections)

    def project(self, density: Floats) -> Floats:
        """δMᵀ C⁻¹ n for each template: all that a fit needs of a map."""
        return self.filters @ density

    def scatter_alone(self) -> Floats:
        """σ[ζ] of each template, fitted by itself."""
        return np.sqrt(np.diag(self.covariance)) / np.diag(self.gram)

    def significance(self, projections: Floats) -> Floats:
        """ζ/σ[ζ] of each template, fitted by itself."""
        return projections / np.sqrt(np.diag(self.covariance))

    def active(self, projections: Floats, n_sigma: float) -> Booleans:
        """Each template is tested alone, so that a correlated group lights up together."""
        return np.abs(self.significance(projections)) > n_sigma

    def fit(self, projections: Floats, chosen: Booleans) -> Floats:
        """ζ of the `chosen` templates, fitted jointly; 0 for the others."""
        zeta = np.zeros(len(chosen))
        zeta[chosen] = np.linalg.solve(self.gram[np.ix_(chosen, chosen)], projections[chosen])
        return zeta

    def detect(self, density: Floats, n_sigma: float) -> tuple[Booleans, Floats]:
        """The active templates of a map, and their ζ."""
        projections = self.project(density)
        active = self.active(projections, n_sigma)
        return active, self.fit(projections, active)

    def errors(self, chosen: Booleans) -> Floats:
        """The scatter of `fit` over uncontaminated mocks; NaN for templates that are not chosen."""
        block = np.ix_(chosen, chosen)
        inverse = np.linalg.inv(self.gram[block])
        errors = np.full(len(chosen), np.nan)
        errors[chosen] = np.sqrt(np.diag(inverse @ self.covariance[block] @ inverse.T))
        return errors
