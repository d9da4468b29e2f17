"""Folds by sky patch, and the base of the peers that predict each patch from the others."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Context, Correction, Method
from hybrid_mpi.methods.peers.deprojection import least_squares_filters
from hybrid_mpi.methods.peers.floor import floored
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation

PATCHES_PER_FOLD = 2  # at least, however small the footprint


class PatchOptions(Frozen):
    folds: int = Field(default=6, ge=2, le=50)
    """The number of folds in the cross-validation."""
    patch_area: float = Field(default=52.0, gt=0)
    """The area, in deg², of the patches that make up a fold."""


def patch_folds(footprint: Footprint, folds: int, patch_area: float) -> Integers:
    """Each pixel's fold. Patches of about `patch_area` deg² are dealt out in turn.

    Neighbouring pixels share their structure, so folds of scattered pixels would reward fitting it.
    """
    patches = max(round(min(footprint.square_degrees / patch_area, footprint.size)), PATCHES_PER_FOLD * folds)
    patches = min(patches, footprint.size)
    nested = footprint.nested_pixels()
    position = np.argsort(np.argsort(nested))  # along the NESTED curve, which keeps neighbours together
    return position * patches // footprint.size % folds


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
