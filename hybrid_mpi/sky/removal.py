"""What projecting templates out of two maps does to their cross-spectrum, on average."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.sky.spectra import PseudoSpectra


@dataclass(frozen=True, eq=False)
class Removal:
    """A map δ loses `templates`ᵀ `filters` δ. Both are (template, pixel), and the filters ignore its mean."""

    templates: Floats
    filters: Floats


def cross_bias(
    spectra: tuple[PseudoSpectra, PseudoSpectra],
    removals: tuple[Removal | None, Removal | None],
    spectrum: Floats,
    common: tuple[Integers, Integers],
    noise: Floats | float,
) -> Floats:
    """The mean change of C̃_ℓ^ab, whose maps have this cross-`spectrum` and share `noise` in `common` pixels.

    With C the covariance between the maps, it is the cross-spectrum of T_a with (F_a C F_bᵀ) T_b − F_a C,
    less that of F_b Cᵀ with T_b, summed over templates.
    """
    bias, power = np.zeros(len(spectrum)), spectra[0].transforms.power
    for here, there in ((0, 1), (1, 0)):
        if (own := removals[here]) is None:
            continue
        near, far, other = spectra[here], spectra[there], removals[there]
        response = spectrum[near.transforms.ell] / near.footprint.pixel_area
        for template, row in zip(own.templates, own.filters, strict=True):
            spread = far.transforms.synthesise(near.transforms.analyse(row) * response)
            spread[common[there]] += row[common[here]] * noise
            if other is not None and here == 0:
                spread -= (other.filters @ spread) @ other.templates
            bias -= power(near.contrast_alm(template), far.contrast_alm(spread))
    return bias
