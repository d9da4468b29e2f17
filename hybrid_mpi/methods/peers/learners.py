"""What the machine-learning peers share: each patch is predicted by a model that never saw it."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.peers.floor import floored
from hybrid_mpi.methods.peers.folds import PatchOptions, patch_folds
from hybrid_mpi.methods.peers.projection import least_squares_filters
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation


@dataclass(frozen=True, eq=False)
class Region:
    """A part of the footprint that gets models of its own."""

    members: Integers  # positions in the whole footprint
    footprint: Footprint
    fold: Integers


class Learner(Method):
    """Divides by the density that a model predicts from the templates, region by region."""

    def __init__(self, context: Context, options: PatchOptions) -> None:
        super().__init__(context, options)
        whole = context.footprint
        labels = np.zeros(whole.size, int) if context.regions is None else context.regions
        self.regions = []
        for label in np.unique(labels):
            members = np.flatnonzero(labels == label)
            if len(members) < options.folds:
                raise InputError(
                    f"{type(self).__name__.lower()}.folds is {options.folds}, but a region has only "
                    f"{len(members)} pixels; join that region to another, or mask it."
                )
            part = Footprint(whole.nside, whole.pixels[members], whole.coverage[members])
            self.regions.append(Region(members, part, patch_folds(part, options.folds, options.patch_area)))

    @abstractmethod
    def predict(
        self, region: Region, features: np.ndarray, density: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Flag]:
        """Each pixel's density, up to a factor, from the other folds. `features` is (pixel, template)."""

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        context, density = self.context, observation.density
        # A model a region makes the regions' own slopes needless.
        templates = context.templates[: len(context.templates) - context.regional_terms]
        divisor, flags = np.empty_like(density), Flag.NONE
        for region, level in zip(self.regions, self._levels(density), strict=True):
            features = templates[:, region.members].T.astype(np.float32)
            predicted, found = self.predict(region, features, density[region.members], rng)
            divisor[region.members] = level * predicted / region.footprint.mean(predicted)
            flags |= found
        divisor, held = floored(divisor)
        return Correction(divisor, np.zeros_like(divisor), flags=flags | held)

    def _levels(self, density: Floats) -> list[float]:
        """Each region's mean divisor, from a linear fit, which frees it only if offsets are on offer."""
        if len(self.regions) == 1:
            return [1.0]
        footprint, templates = self.context.footprint, self.context.templates
        slopes = least_squares_filters(templates, footprint.weights) @ (density / footprint.mean(density) - 1)
        fitted = 1 + slopes @ templates
        return [region.footprint.mean(fitted[region.members]) for region in self.regions]
