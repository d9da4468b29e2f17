"""Signs that galaxies and their footprint do not belong together."""

from pathlib import Path

import numpy as np

from hybrid_mpi.files.access import option
from hybrid_mpi.files.catalogues.columns import could_be_redshift
from hybrid_mpi.files.catalogues.randoms import RandomFootprint
from hybrid_mpi.files.catalogues.reader import Catalogue
from hybrid_mpi.files.maps.grid import Grid, shift
from hybrid_mpi.files.maps.plausibility import NOTABLE_SHARE, empty_patch_share

NOTABLE_NOISE, FEWEST_RANDOMS = 0.1, 100
_NOTABLE_STRAYS, _NOTABLE_STEP = 0.02, 0.15
_EXPLAINED = 0.75  # the share of a step, in its logarithm, that the randoms must have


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
    """A veto of area must take the randoms there too."""
    theirs = {name.casefold() for cut in randoms.parts[0].cuts for name in cut.columns}
    return [
        f"{option(galaxies.key, 'cut')} {cut.text!r} is not applied to the randoms, though they have its "
        f"columns. If it removes area, give it as {option(randoms.key, 'cut')} too."
        for cut in galaxies.parts[0].cuts
        if all(map(randoms.has, cut.columns))
        and any(name.casefold() not in theirs and not could_be_redshift(name) for name in cut.columns)
    ]


def randoms_warnings(footprint: RandomFootprint, numbers: np.ndarray, strays: int, noise: float) -> list[str]:
    """`strays` are galaxies in pixels without randoms; `noise` is the randoms' over the galaxies'."""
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
