"""Mode deprojection as in NaMaster: every template is projected out, and the spectrum's bias is corrected."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.removal import Removal
from hybrid_mpi.sky.spectra import PseudoSpectra


def least_squares_filters(templates: Floats, weights: Floats) -> Floats:
    """F, such that `F @ map` are the templates' amplitudes in a fit that gives pixels these `weights`."""
    weighted = templates * weights
    return np.linalg.solve(weighted @ templates.T, weighted)


def projection_bias(
    spectra: PseudoSpectra, templates: Floats, filters: Floats, spectrum: Floats, noise: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The mean change of C̃_ℓ when Tᵀ F δ is taken from a field δ, and the covariance of F δ.

    The field's covariance C is that of `spectrum` plus the pixel variances `noise`. The change is the
    cross-spectrum of T with (F C Fᵀ) T − 2 F C, summed over templates: four transforms a template.
    """
    transforms = spectra.transforms
    spread = np.array([transforms.filter(row, spectrum) for row in filters]) / spectra.footprint.pixel_area
    spread += filters * noise
    covariance = spread @ filters.T
    bias = np.zeros(len(spectrum))
    for template, covariances, row in zip(templates, covariance, spread, strict=True):
        bias += transforms.power(spectra.alm(template), spectra.alm(covariances @ templates - 2 * row))
    return bias, covariance


@dataclass(frozen=True, eq=False)
class Projection:
    """The projection of the templates out of a map.

    `filters @ density` are the amplitudes. `errors` and `bias` are those of an uncontaminated mock.
    """

    filters: Floats  # (template, pixel), blind to a map's mean
    errors: Floats
    bias: Floats

    @classmethod
    def of(cls, context: Context, weights: Floats) -> "Projection":
        footprint, spectra = context.footprint, context.spectra
        filters = least_squares_filters(context.templates, weights)
        filters -= np.outer(filters.sum(axis=1), footprint.weights)
        noise = 0.0 if context.mean_count is None else 1 / (context.mean_count * footprint.coverage)
        # Every spectrum is taken without the map's mean. That is one more projection, but no method's doing.
        templates = np.vstack([np.ones(footprint.size), context.templates])
        fits = np.vstack([footprint.weights, filters])
        of_all, covariance = projection_bias(spectra, templates, fits, context.spectrum, noise)
        of_mean, _ = projection_bias(spectra, templates[:1], fits[:1], context.spectrum, noise)
        return cls(filters, np.sqrt(np.diag(covariance)[1:]), of_all - of_mean)


class Deprojection(Method):
    def __init__(self, context: Context, options: Any) -> None:
        super().__init__(context, options)
        # NaMaster fits masked templates to the masked map.
        self._projection = Projection.of(context, context.footprint.coverage**2)
        self.removal = Removal(context.templates, self._projection.filters)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        zeta = self._projection.filters @ observation.density
        return Correction(
            multiplicative=np.ones_like(observation.density),
            additive=zeta @ self.context.templates,
            active=np.ones(len(zeta), bool),
            zeta=zeta,
            epsilon=zeta,
            epsilon_error=self._projection.errors,
            spectrum_bias=self._projection.bias,
        )


METHOD = Deprojection
