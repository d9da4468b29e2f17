"""A survey's footprint from its mask and random points, and signs that the galaxies do not fit it."""

from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import numpy as np
from scipy.special import lambertw

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import Frame
from hybrid_mpi.files import desi
from hybrid_mpi.files.access import option
from hybrid_mpi.files.catalogues.positions import could_be_redshift
from hybrid_mpi.files.catalogues.properties import Properties
from hybrid_mpi.files.catalogues.reader import Catalogue, Points
from hybrid_mpi.files.formats.base import FINEST_ORDER
from hybrid_mpi.files.maps.counts import NOTABLE_SHARE, empty_patch_share
from hybrid_mpi.files.maps.grid import Grid, MaskStream, mean_coverage, shift
from hybrid_mpi.files.maps.layers import read_mask
from hybrid_mpi.files.maps.reader import MapFile

DENSITY = "--randoms-density"
_SURVEYING_NSIDE = 512  # whole pixels are looked for at this Nside and below
_TRACKING_NSIDE = 32  # each file's part of the sky is kept at this one
_FEWEST_IN_PIXEL, _FEWEST_PIXELS, _MOST_PIXELS = 5, 10, 200_000
NOTABLE_NOISE, FEWEST_RANDOMS = 0.1, 100
_NOTABLE_STRAYS, _NOTABLE_STEP = 0.02, 0.15
_EXPLAINED = 0.75  # the share of a step, in its logarithm, that the randoms must have


class Sieve:
    """The `mask` must be in `frame`, or state none."""

    def __init__(self, mask: MapFile | None, nside: int, frame: Frame | None) -> None:
        self.mask, self.nside, self._frame = mask, nside, frame
        self.notes: list[str] = []
        if mask:
            self.grid, layer = read_mask(mask, nside, frame, whole_pixels=True)
            self.notes.append(layer.describe(nside, frame, slice(None)))
        else:
            self.grid = Grid.full_sky(nside)

    def sift(self, points: Points, nside: int) -> tuple[np.ndarray, np.ndarray]:
        """Each point's NESTED pixel at `nside`, and the places of the points that are not masked."""
        mask = self.mask
        finest = max(nside, 1 if mask is None else 2**FINEST_ORDER if mask.outline else mask.nside)
        pixels = points.pixels(finest, frame=self._frame, nest=True)
        if mask is None:
            return pixels, np.arange(len(pixels))
        inside = (
            np.flatnonzero(mask.outline.contains(pixels))
            if mask.outline
            else self.grid.locate(finest, pixels)[0]
        )
        return pixels >> shift(finest, nside), inside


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
    """Count the randoms in each pixel.

    `stated` is the number a square degree, of all the files together. Fills in the `properties`.
    """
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


def footprint_warnings(grid: Grid, numbers: np.ndarray, *, known: bool) -> list[str]:
    if not known:
        return [
            "DELTA and ARF_II are left out: they need the survey's footprint. "
            "Give --mask or --full-sky, or --randoms."
        ]
    share = empty_patch_share(grid.nside, grid.pixels, numbers, grid.coverage)
    if share > NOTABLE_SHARE:
        return [
            f"wide patches without a galaxy cover {share:.1%} of the footprint. If they were not observed, "
            "DELTA and ARF_II are biased: give a --mask that leaves them out."
        ]
    return []


def unshared_cuts(galaxies: Catalogue, randoms: Catalogue) -> list[str]:
    """Warn of the galaxies' cuts that may veto area, since such a cut must take the randoms there too."""
    theirs, first = (
        {name.casefold() for cut in randoms.parts[0].cuts for name in cut.columns},
        galaxies.parts[0],
    )
    advice = {cut: f"give it as {option(randoms.key, 'cut')} too" for cut in first.cuts}
    advice |= dict.fromkeys(first.shell_cuts, "make that shell's maps apart, with the cut on both")
    return [
        f"{cut.setting} {cut.text!r} is not applied to the randoms, though they have its columns. If it "
        f"removes area, {fix}."
        for cut, fix in advice.items()
        if all(map(randoms.has, cut.columns))
        and any(name.casefold() not in theirs and not could_be_redshift(name) for name in cut.columns)
    ]


def unshared_weights(galaxies: Catalogue, randoms: Catalogue | None) -> list[str]:
    """Warn of weights that leave DESI's tiling or its fibre incompleteness in the map."""
    if not desi.is_clustering(galaxies.parts[0].table):
        return []
    used = [
        {name.upper() for weight in each.parts[0].weights for name in weight.columns} if each else set()
        for each in (galaxies, randoms)
    ]
    return desi.weight_warnings(*used)


def randoms_warnings(footprint: RandomFootprint, numbers: np.ndarray, strays: int, noise: float) -> list[str]:
    """Warn of randoms that are too few, or that do not match the galaxies.

    `strays` are galaxies in pixels without randoms; `noise` is the randoms' over the galaxies'.
    """
    warnings = []
    if noise > NOTABLE_NOISE or footprint.a_pixel < FEWEST_RANDOMS:
        warnings.append(
            f"the randoms' own noise matters: with {footprint.a_pixel:.3g} in a whole pixel, COVERAGE is "
            f"uncertain by {footprint.a_pixel**-0.5:.1%}, which adds {noise:.1%} to the shot noise. "
            "Give more randoms, or lower --nside."
        )
    if strays > _NOTABLE_STRAYS * (strays + numbers.sum()):
        warnings.append(
            f"{strays:,} galaxies lie in pixels without a random point, and are left out. "
            "Are the randoms of a part of the survey missing?"
        )
    return warnings + _uneven_files(footprint, numbers)


def _uneven_files(footprint: RandomFootprint, numbers: np.ndarray) -> list[str]:
    """Two caps with unequal numbers of files would differ in density, and nothing else would show it."""
    grid, densities = footprint.grid, []
    for name, sky in footprint.reach.items():
        coarse = grid.pixels >> shift(grid.nside, round(np.sqrt(len(sky) / 12)))
        galaxies, area = (np.bincount(coarse, x, len(sky))[sky] for x in (numbers, grid.coverage))
        if len(area) >= 20 and area.sum() > 0.02 * grid.coverage.sum():
            density = galaxies.sum() / area.sum()
            error = np.linalg.norm(galaxies - density * area) / area.sum()
            densities.append((density, error, np.quantile(grid.coverage[sky[coarse]], 0.75), Path(name).name))
    if not densities:
        return []
    (low, low_error, crowded, sparse), (high, high_error, usual, dense) = min(densities), max(densities)
    if high - low < max(_NOTABLE_STEP * high, 5 * np.hypot(low_error, high_error)):
        return []
    if crowded * low**_EXPLAINED < usual * high**_EXPLAINED:
        return []  # the step is the galaxies' own, and is for the cleaning to explain
    return [
        f"where {sparse} lies there are {1 - low / high:.0%} fewer galaxies for each random point than where "
        f"{dense} does, and DELTA shows that step. Give the same density of randoms for every part."
    ]
