"""The power that bandpowers lose because each map is taken about its own mean."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.spectra import Bandpowers, PseudoSpectra

BANDS = 6  # a footprint's mean has next to no power beyond these


def lost_to_means(first: PseudoSpectra, second: PseudoSpectra, bands: Bandpowers) -> Floats:
    """(band, ℓ): `(bands.windows − this) @ C_ℓ` is what the bands measure of the two maps' cross-spectrum.

    A band is a bilinear form of two maps. Taking the mean m from one takes away m times the form of a
    uniform map with the other. That is a weighted sum over the other's pixels, so C_ℓ gives its covariance
    with m.
    """
    meters, transforms = (first, second), first.transforms
    modes = 2 * np.arange(transforms.lmax + 1) + 1
    masks = [own.alm(np.ones(own.footprint.size)) for own in meters]
    means = [own.transforms.analyse(own.footprint.weights / own.footprint.pixel_area) for own in meters]
    lost = np.zeros_like(bands.windows)
    for row, kernel in zip(lost[:BANDS], bands.kernels, strict=False):
        for own, mask, mean in zip(meters, masks[::-1], means[::-1], strict=True):
            weights = own.footprint.coverage * own.transforms.synthesise(
                mask * (kernel / modes)[transforms.ell]
            )
            row += modes * transforms.power(own.transforms.analyse(weights), mean)
        row -= kernel @ transforms.power(*masks) * modes * transforms.power(*means)
    return lost
