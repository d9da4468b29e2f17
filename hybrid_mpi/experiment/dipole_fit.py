"""The fit of a dipole together with the templates, around any cleaning method.

A method is given the map with the dipole divided out, so it cannot take the dipole for contamination.
Whatever it leaves is fitted again, until the two agree.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.methods.base import Correction
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.dipole import DipoleBasis, clustering_covariance
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.prepared import Survey

MAX_PASSES = 4
SETTLED = 0.3  # in σ: the last step is taken too, so what remains is a fraction of this
LOWEST_FACTOR = 0.05
DEGENERATE = 1e-6  # the share of a template's variance that must differ from a dipole
RESEMBLES = 0.3  # the correlation with a dipole from which a template's bends are fitted too
ALL_BUT_A_DIPOLE = 0.95  # beyond this correlation, its bends would leave nothing to measure


@dataclass(frozen=True, eq=False)
class KeptDipole:
    """The dipole that was fitted to one map. The method saw that map over `factor`."""

    vector: Floats
    factor: Floats


class TemplateSlopes:
    """The slopes of the templates, measured on all that they do not share with a dipole.

    Modes are weighted by 1/`power`, so most of the information comes from scales far below the dipole's.
    A template that resembles a dipole also gets two bends, since one that is too weak for a method to find
    can still bias the dipole.
    """

    def __init__(self, basis: DipoleBasis, survey: Survey, transforms: Transforms, power: Floats) -> None:
        self._plain = basis.filters()
        self.gradients = self._plain @ survey.templates.T  # (3, template)
        rest = survey.templates - self.gradients.T @ basis.patterns
        _refuse_dipoles(survey, rest)
        self.correlations = np.sqrt(np.square(survey.templates - rest) @ survey.footprint.weights)
        bent = np.flatnonzero((self.correlations > RESEMBLES) & (self.correlations < ALL_BUT_A_DIPOLE))
        tamed = np.tanh(survey.templates[bent] / 2)
        bends = survey.footprint.centre(np.vstack([tamed**2, tamed**3]))
        self._owners = np.concatenate([np.arange(len(rest)), bent, bent])
        self._overlaps = np.hstack([self.gradients, of_bends := self._plain @ bends.T])
        regression = Regression(transforms, np.vstack([rest, bends - of_bends.T @ basis.patterns]), power)
        self._gram, self._filters = regression.gram, regression.filters
        self._filters -= (self._filters @ basis.patterns.T) @ self._plain

    def dipole_filters(self, without: int | None = None) -> Floats:
        """The weights (3, pixel) that give a gradient, blind to every template but the one `without`."""
        used, mixing = self._owners != without, np.zeros_like(self._overlaps)
        # The bends of a template with two values only repeat it.
        inverse = (
            np.linalg.pinv(self._gram[np.ix_(used, used)], rcond=1e-12) if used.any() else np.empty((0, 0))
        )
        mixing[:, used] = self._overlaps[:, used] @ inverse
        return self._plain - mixing @ self._filters


def _refuse_dipoles(survey: Survey, rest: Floats) -> None:
    whole, own = ((maps * survey.footprint.weights) @ maps.T for maps in (survey.templates, rest))
    shares, mixes = eigh(own, whole)
    if shares[0] < DEGENERATE:
        sizes = np.abs(mixes[:, 0])
        names = [name for name, size in zip(survey.names, sizes, strict=True) if size > 0.1 * sizes.max()]
        subject = f"the template {names[0]} is" if len(names) == 1 else f"{', '.join(names)} add up to"
        raise InputError(
            f"No dipole can be fitted, because {subject} a dipole on this footprint. Leave out "
            f"{'that template' if len(names) == 1 else 'one of these templates'}, or fit no dipole."
        )


class DipoleFit:
    """Fits a dipole and a slope for every template. `power` is the galaxies' C_ℓ with its shot noise."""

    def __init__(self, basis: DipoleBasis, survey: Survey, transforms: Transforms, power: Floats) -> None:
        self.basis, self.power = basis, power
        self.filters = TemplateSlopes(basis, survey, transforms, power).dipole_filters()
        self._precision = np.linalg.pinv(clustering_covariance(self.filters, transforms, power))

    def gradient(self, density: Floats) -> Floats:
        """The gradient of a map, which no linear response to the templates can change."""
        return self.filters @ density / (self.basis.footprint.mean(density) or 1.0)

    def removed_from(self, observation: Observation) -> Observation:
        """The map over the dipole that it has before any cleaning."""
        return observation.divided_by(self._factor(self.gradient(observation.density)))

    def around(
        self, clean: Callable[[Observation], Correction], observation: Observation
    ) -> tuple[Correction, KeptDipole]:
        """Return the dipole, and the correction that `clean` finds for the map without it.

        A linear correction settles at once. Bends and products take another pass or two.
        """
        gradient = self.gradient(observation.density)
        for _ in range(MAX_PASSES):
            level = observation.divided_by(self._factor(gradient))
            correction = clean(level.copy())
            with np.errstate(all="ignore"):  # a diverging method is a result, which the flags report
                step = self.gradient(correction.apply(level).density)
            if not np.isfinite(step).all():
                break
            gradient = gradient + step
            if step @ self._precision @ step < SETTLED**2:
                break
        return correction, KeptDipole(self.basis.dipole(gradient), self._factor(gradient))

    def _factor(self, gradient: Floats) -> Floats:
        return self.basis.factor(gradient).clip(min=LOWEST_FACTOR)


def cleaned_around(
    fit: DipoleFit | None, clean: Callable[[Observation], Correction], observation: Observation
) -> tuple[Correction, KeptDipole | None]:
    """Clean a map, and keep its dipole if there is a `fit`."""
    return fit.around(clean, observation) if fit else (clean(observation.copy()), None)
