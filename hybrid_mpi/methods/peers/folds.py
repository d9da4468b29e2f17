"""Folds by sky patch, for the methods that cross-validate."""

import numpy as np
from pydantic import Field

from hybrid_mpi.common.arrays import Integers
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.sky.footprint import Footprint

PATCHES_PER_FOLD = 2  # at least, however small the footprint


class PatchOptions(Frozen):
    folds: int = Field(default=6, ge=2, le=50)
    patch_area: float = Field(default=52.0, gt=0)


def patch_folds(footprint: Footprint, folds: int, patch_area: float) -> Integers:
    """Each pixel's fold. Patches of about `patch_area` deg² are dealt out in turn.

    Neighbouring pixels share their structure, so folds of scattered pixels would reward fitting it.
    """
    patches = max(round(min(footprint.square_degrees / patch_area, footprint.size)), PATCHES_PER_FOLD * folds)
    patches = min(patches, footprint.size)
    nested = footprint.nested_pixels()
    position = np.argsort(np.argsort(nested))  # along the NESTED curve, which keeps neighbours together
    return position * patches // footprint.size % folds
