"""A survey's footprint from its random points: coverage is their weight over that of a whole pixel."""

from dataclasses import dataclass

import healpy as hp
import numpy as np
from scipy.special import lambertw

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.catalogues.properties import Properties
from hybrid_mpi.files.catalogues.reader import Catalogue
from hybrid_mpi.files.catalogues.sieve import Sieve
from hybrid_mpi.files.maps.grid import Grid, MaskStream, mean_coverage, shift

DENSITY = "--randoms-density"
_SURVEYING_NSIDE = 512  # whole pixels are looked for at this Nside and below
_TRACKING_NSIDE = 32  # each file's part of the sky is kept at this one
_FEWEST_IN_PIXEL, _FEWEST_PIXELS, _MOST_PIXELS = 5, 10, 200_000


@dataclass(frozen=True)
class RandomFootprint:
    grid: Grid
    a_pixel: float  # how many equal weights would give a whole pixel's noise
    variance: float  # of the coverage, summed over the pixels
    reach: dict[str, np.ndarray]  # for each file, a coarse NESTED map of where its points lie
    notes: list[str]
    warnings: list[str]


def count_randoms(
    randoms: Catalogue, sieve: Sieve, properties: Properties, stated: float | None
) -> RandomFootprint:
    """`stated` is the number a square degree, of all the files together. Fills in the `properties`."""
    nside = sieve.nside
    fine, coarse = max(nside, _SURVEYING_NSIDE), min(nside, _TRACKING_NSIDE)
    numbers, weights = np.zeros(12 * _SURVEYING_NSIDE**2, np.int64), np.zeros(12 * nside**2)
    reach = np.zeros((len(randoms.parts), 12 * coarse**2), bool)
    squares, masked = 0.0, 0
    for points in randoms.chunks():
        pixels, inside = sieve.sift(points, fine)
        masked += len(pixels) - len(inside)
        inside = inside[points.weight[inside] > 0]
        pixels, weight = pixels[inside], points.weight[inside]
        np.add.at(numbers, pixels >> shift(fine, _SURVEYING_NSIDE), 1)
        reach[points.file, pixels >> shift(fine, coarse)] = True
        pixels >>= shift(fine, nside)
        np.add.at(weights, pixels, weight)
        squares += float(weight @ weight)
        properties.add(points, inside, sieve.grid.locate(nside, pixels)[1], weight)
    if not (count := int(numbers.sum())):
        raise InputError(f"--randoms: {randoms.label}: none of positive weight lies inside the mask.")
    density, notes, warnings = _density(numbers, sieve, stated)
    whole = density * hp.nside2pixarea(nside, degrees=True) * weights.sum() / count
    grid = Grid(nside, weights / whole)
    notes = [
        *randoms.notes,
        *([f"{masked:,} of those kept lie outside the mask, {count:,} inside"] if sieve.mask else []),
        f"coverage from the randoms: {count / density:,.1f} deg² in {len(grid.pixels):,} pixels; {notes[0]}",
    ]
    files = {str(part.path): sky for part, sky in zip(randoms.parts, reach, strict=True)}
    return RandomFootprint(
        grid, float(whole * weights.sum() / squares), squares / whole**2, files, notes, warnings
    )


def _density(numbers: np.ndarray, sieve: Sieve, stated: float | None) -> tuple[float, list[str], list[str]]:
    area = mean_coverage(MaskStream(sieve.mask), _SURVEYING_NSIDE) if sieve.mask else np.ones(len(numbers))
    found = estimate_density(numbers, area)
    if stated is None:
        if found is None:
            raise InputError(
                f"--randoms: too few pixels are wholly observed to tell their density. Give {DENSITY}."
            )
        return found[0], [f"their density, {found[0]:.5g} a deg², was estimated from whole pixels"], []
    notes = [f"their density, {stated:g} a deg², is from {DENSITY}"]
    if found is None:
        return stated, notes, []
    estimate, error = found
    finding = f"{DENSITY} is {stated:g}, but the best-covered pixels hold {estimate:.4g} a deg²."
    if estimate - 3 * error > 1.2 * stated:
        raise InputError(f"{finding} Give the density of all the files together, or leave the option out.")
    if estimate + 3 * error < 0.7 * stated:
        return stated, notes, [f"{finding} Is a file missing, or does a cut thin the randoms everywhere?"]
    return stated, notes, []


def estimate_density(numbers: np.ndarray, area: np.ndarray) -> tuple[float, float] | None:
    """Points a square degree and its error, from full NESTED maps of their number and the unmasked share.

    Whole pixels are the smallest that hold a few points and whose neighbours all hold some.
    """
    while len(numbers) > 12 and numbers.sum() < _FEWEST_IN_PIXEL * np.count_nonzero(numbers):
        numbers, area = numbers.reshape(-1, 4).sum(axis=1), area.reshape(-1, 4).mean(axis=1)
    nside = hp.npix2nside(len(numbers))
    pixels = np.flatnonzero((numbers > 0) & (area > 0.5 * area.max()))
    pixels = pixels[:: (len(pixels) // _MOST_PIXELS) | 1]
    around = hp.get_all_neighbours(nside, pixels, nest=True)
    whole = pixels[((numbers[around] > 0) | (around < 0) | (area[around] == 0)).all(axis=0)]
    if len(whole) < _FEWEST_PIXELS or (mean := numbers[whole].mean()) < 2:
        return None
    if mean > 50:  # a median passes over the pixels with holes
        expected = float(np.median(numbers[whole] / area[whole]))
    else:  # the Poisson mean that gives this one once the empty pixels are left out
        expected = float((mean + lambertw(-mean * np.exp(-mean)).real) / area[whole].mean())
    density = expected / hp.nside2pixarea(nside, degrees=True)
    return density, density / float(np.sqrt(numbers[whole].sum()))
