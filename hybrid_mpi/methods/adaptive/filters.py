"""The weights with which a template is projected on the log-like density."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.adaptive.neighbours import NUGGET
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.transforms import Transforms


def level_filters(transforms: Transforms, templates: Floats, spectrum: Floats, noise: Floats) -> Floats:
    """Nearly C⁻¹δM, for a field of this `spectrum` with white noise of variance `noise` in each pixel.

    Unlike the regression's filters, these keep what a template has above the highest multipole, where the
    spectrum is taken to stay flat: C⁻¹ is then 1 less the Wiener filter of the power above that floor.
    """
    footprint = transforms.footprint
    area = footprint.pixel_area
    floor = max(spectrum[-footprint.nside // 8 :].mean(), NUGGET * pixel_variance(spectrum) * area)
    weights = 1 / (floor + noise * area)
    white = 1 / weights.mean()
    weights *= white
    wiener = 1 - white / (white + np.maximum(spectrum - floor, 0))
    wiener[:2] = wiener[2]
    # The sky beyond an edge is unknown, not zero. Leaving out half of its share comes close to the exact C⁻¹.
    own_share = 1 - (wiener[0] - transforms.filter(weights, wiener)) / 2
    filters = np.empty_like(templates)
    for row, template in zip(filters, templates, strict=True):
        row[:] = weights * (own_share * template - transforms.filter(weights * template, wiener))
        row -= row.sum() * weights / weights.sum()  # blind to a map's mean
    return filters
