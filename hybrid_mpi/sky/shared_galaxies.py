"""Shot noise that two maps have in common, because some galaxies are in both.

`sharing` is the correlation of that noise, Σw_a w_b / √(Σw_a² Σw_b²) over the galaxies.
"""

import numpy as np
from scipy import special

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import Footprint


def sharing_of_gaussians(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Of two Gaussian shells, each a centre and a width, where dN/dz is flat."""
    (centre, width), (other_centre, other_width) = first, second
    spread = width**2 + other_width**2
    return float(np.sqrt(2 * width * other_width / spread * np.exp(-((centre - other_centre) ** 2) / spread)))


def shared_shot_noise(footprints: tuple[Footprint, Footprint], noises: tuple[Floats, Floats]) -> float:
    """The flat C̃_ℓ of the cross-spectrum at a sharing of 1, given each map's variance in its pixels.

    Where both cover a pixel in part, the smaller part is taken to lie within the larger.
    """
    first, second = footprints
    _, *slots = np.intersect1d(first.pixels, second.pixels, assume_unique=True, return_indices=True)
    common = np.minimum(first.coverage[slots[0]], second.coverage[slots[1]])
    sums = [common @ (x.coverage * noise)[at] for x, noise, at in zip(footprints, noises, slots, strict=True)]
    return first.pixel_area**2 / (4 * np.pi) * float(np.sqrt(sums[0] * sums[1]))


def poisson_quantiles(expected: Floats, normal: Floats) -> Floats:
    """Poisson counts that lie as far into their distributions as `normal` does into a unit Gaussian.

    Correlated `normal` give correlated counts, each of which is still exactly Poisson.
    """
    normal = np.clip(normal, -7, 7)  # beyond, a probability is too close to 1 to search for
    root, square = np.sqrt(expected), normal**2
    skew = np.minimum(expected, 1) * (square + 2) / 6 * (1 - normal / (12 * np.maximum(root, 1)))
    guess = expected + root * normal + skew
    counts = np.maximum(np.floor(guess), 0)
    # The expansion errs by under (1 + normal⁴)/(20·expected), so only a guess near a step needs a search.
    sure = np.abs(guess - np.rint(guess)) * expected > (1 + square**2) / 20
    doubtful = np.flatnonzero(~sure | (guess < 3))
    level = special.ndtr(normal)
    moving = doubtful[counts[doubtful] > 0]
    while len(moving := moving[special.pdtr(counts[moving] - 1, expected[moving]) >= level[moving]]):
        counts[moving] -= 1
    moving = doubtful
    while len(moving := moving[special.pdtr(counts[moving], expected[moving]) < level[moving]]):
        counts[moving] += 1
    return counts
