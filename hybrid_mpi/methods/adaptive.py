"""The adaptive method: `flexible`'s fit, held to the paper's model, which it returns as ε and β."""

import numpy as np
from pydantic import Field

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.methods.base import Context, Correction
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.correction import LinearPart, linear_part
from hybrid_mpi.methods.flexible.method import FlexibleOptions, ResponseMethod
from hybrid_mpi.sky.contamination import beta_limits, modulation
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.observation import Observation

SHARES = (0, 0.25, 0.5, 0.75, 1)  # of the whole effect, that may be additive


class AdaptiveOptions(FlexibleOptions):
    sweeps: int = Field(600, ge=50, le=100_000)
    """The number of the Gibbs sampler's sweeps in the final average."""


class Adaptive(ResponseMethod):
    Options = AdaptiveOptions
    mended_versions = (1, 2)
    version = 3

    def __init__(self, context: Context, options: AdaptiveOptions) -> None:
        super().__init__(context, options, context, paper_model=True)
        self._beta_limits = beta_limits(context.templates, tuning.FACTOR_FLOOR)
        gram = [context.templates @ (context.footprint.weights * row) for row in context.templates]
        self._inverse_gram = np.linalg.pinv(gram, hermitian=True)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        fit = self._fit(observation, self.options.false_alarm, rng)
        if isinstance(fit, Flag):
            return self._unchanged(fit)
        part, flags = linear_part(fit, self._library), Flag.NONE
        if (share := self._better_split(observation, part)) is not None:
            # A contrast that asked for a split which the map rules out cannot vouch for another.
            fit, flags = self._fit(observation, 1.0, rng, share), Flag.SPLIT_UNKNOWN
            if isinstance(fit, Flag):
                return self._unchanged(fit)
            part = linear_part(fit, self._library)
        templates, beta = self.context.templates, part.beta.clip(*self._beta_limits)
        product = modulation(beta, templates)
        mean = self.context.footprint.mean(observation.density / product)
        flags |= Flag.AT_FLOOR if (beta != part.beta).any() else Flag.NONE
        maps = product, mean * part.epsilon @ templates
        return self._correction(observation, maps, fit, part._replace(beta=beta), mean, flags)

    def _better_split(self, observation: Observation, part: LinearPart) -> float | None:
        """The additive share that follows the map's curvature best, if the map rules out the fitted split.

        A wrong split leaves a pattern like δM², which the levels do not see. Where the galaxies cluster
        weakly, the contrast takes its power for theirs, and asks for a split that is more wrong still.
        """
        footprint, transforms, spectrum = (
            self.context.footprint,
            self.context.transforms,
            self.context.spectrum,
        )
        whole = part.epsilon + part.beta
        left, factor = self._curvature(observation, part.epsilon, part.beta)
        trials = {share: self._curvature(observation, share * whole, (1 - share) * whole) for share in SHARES}
        best = min(trials, key=lambda share: footprint.mean(trials[share][0] ** 2))
        best_left, best_factor = trials[best]
        # If the fitted split is right after all, the other one rescales the true structure.
        at_stake = pixel_variance(spectrum) * footprint.mean((factor - best_factor) ** 2)
        if footprint.mean(left**2 - best_left**2) <= at_stake:
            return None
        probe = footprint.weights * (left - best_left)
        power = transforms.power(transforms.analyse(probe * factor))
        variance = 4 * np.pi * pixel_variance(power * spectrum) / footprint.pixel_area**2
        variance += 0 if observation.noise is None else float(probe**2 @ observation.noise)
        return best if probe @ left > tuning.RULED_OUT * np.sqrt(variance) else None

    def _curvature(self, observation: Observation, epsilon: Floats, beta: Floats) -> tuple[Floats, Floats]:
        """The map less its expected density and any linear trend; and the factor on its true structure."""
        footprint, templates = self.context.footprint, self.context.templates
        factor = modulation(beta.clip(*self._beta_limits), templates)
        factor *= footprint.mean(observation.density / factor)
        left = footprint.centre(observation.density - (1 + epsilon @ templates) * factor)
        return left - self._inverse_gram @ (templates @ (footprint.weights * left)) @ templates, factor


METHOD = Adaptive
