"""Whether the map rules out the mean density that a correction implies.

Trading ε for β changes the εβ δM² in that density, and what is wrong of it stays in the corrected map. The
contrasts take its small-scale power for the galaxies', and ask for more of the same trade. Where the galaxies
cluster weakly this feeds on itself, unseen by the levels, which look along δM alone.
"""

from collections.abc import Sequence

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.base import Context
from hybrid_mpi.sky.contamination import modulation
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.observation import Observation

RULED_OUT = 4.0  # in σ
SHARES = np.linspace(0, 1, 5)  # of a whole effect, that may be additive


class Misfit:
    """Amplitudes are every ε and then every β, and observations are over their own mean."""

    def __init__(self, context: Context, beta_limits: Floats) -> None:
        self._context, self._limits = context, beta_limits
        gram = np.array([context.templates @ (context.footprint.weights * row) for row in context.templates])
        self._inverse_gram = np.linalg.pinv(gram, hermitian=True)

    def better_split(
        self, observation: Observation, found: Floats, trials: Sequence[Floats]
    ) -> Floats | None:
        """If the amplitudes `found` bend the density wrongly: the trial, or split of them, that does best."""
        footprint = self._context.footprint
        whole = found.reshape(2, -1).sum(axis=0)
        splits = [np.append(share * whole, ((1 - share) * whole).clip(*self._limits)) for share in SHARES]
        best = min([*trials, *splits], key=lambda x: footprint.mean(self._bends(observation, x)[0] ** 2))
        left, factor = self._bends(observation, found)
        best_left, best_factor = self._bends(observation, best)
        # If the split that was found is right after all, the other one rescales the true structure.
        at_stake = pixel_variance(self._context.spectrum) * footprint.mean((factor - best_factor) ** 2)
        if footprint.mean(left**2 - best_left**2) <= at_stake:
            return None
        probe = footprint.weights * (left - best_left)
        return best if probe @ left > RULED_OUT * self._scatter(probe, factor, observation.noise) else None

    def leaves_trend(self, observation: Observation, found: Floats) -> bool:
        """A long last step along the split is within the errors, yet too long for the linear response."""
        regression = self._context.regression
        left, factor = self._left(observation, found)
        return bool(np.abs(regression.significance(regression.project(left / factor))).max() > RULED_OUT)

    def variance(self, observation: Observation, amplitudes: Floats) -> float:
        """Of the map about the density that `amplitudes` imply."""
        return self._context.footprint.mean(self._left(observation, amplitudes)[0] ** 2)

    def _left(self, observation: Observation, amplitudes: Floats) -> tuple[Floats, Floats]:
        """The map less its expected density, and the factor on its true structure."""
        footprint, templates = self._context.footprint, self._context.templates
        epsilon, beta = amplitudes.reshape(2, -1)
        product = modulation(beta, templates)
        mean = footprint.mean(observation.density / product)
        return footprint.centre(observation.density - (mean + epsilon @ templates) * product), mean * product

    def _bends(self, observation: Observation, amplitudes: Floats) -> tuple[Floats, Floats]:
        """The same, less any linear trend."""
        templates, weights = self._context.templates, self._context.footprint.weights
        left, factor = self._left(observation, amplitudes)
        return left - self._inverse_gram @ (templates @ (weights * left)) @ templates, factor

    def _scatter(self, probe: Floats, factor: Floats, noise: Floats | None) -> float:
        """Of `probe` @ density, from clustering and shot noise."""
        transforms, spectrum = self._context.transforms, self._context.spectrum
        power = transforms.power(transforms.analyse(probe * factor))
        cosmic = 4 * np.pi * pixel_variance(power * spectrum) / transforms.footprint.pixel_area**2
        return float(np.sqrt(cosmic + (0 if noise is None else probe**2 @ noise)))
