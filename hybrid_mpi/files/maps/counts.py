"""Read a map of galaxy counts, and judge whether its empty pixels were observed."""

import ducc0
import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import Columns
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.grid import Grid, Regridded, add_up, shift
from hybrid_mpi.files.maps.layers import COUNTS, MASK, Layer, count_unobserved
from hybrid_mpi.files.maps.reader import DerivedMaps, MapFile

_VARIANCE, _COVERAGE = "variance", "coverage"
_COVERAGE_TOLERANCE = 0.01
_MOST_UNSPLIT = 0.1
_MOST_IN_PIXEL = 1e12  # galaxies, as (Σw)²/Σw² gives them
_EXPECTED_IN_PATCH = 40  # clustering makes voids, but hardly any this deep
NOTABLE_SHARE = 0.005


def _area_of_counts(maps: Columns) -> Columns:
    """The maps, with the coverage kept only where the counts are observed."""
    return maps | {_COVERAGE: np.where(np.isnan(maps[COUNTS]), np.nan, maps[_COVERAGE])}


def read_counts(
    file: MapFile, grid: Grid, coverage_column: str | None, *, has_mask: bool
) -> dict[str, Layer]:
    """Read a map of galaxy counts onto the grid.

    `coverage_column` is the file's own, where another file gave the mask.
    """
    where = f"{COUNTS}: {file.path}"
    if file.nside < grid.nside:
        raise InputError(
            f"{where}: has Nside {file.nside}, and counts cannot be split into smaller pixels. "
            f"Set sky.nside to {file.nside} or less."
        )
    if variance_column := file.column_named(file.columns[COUNTS] + product.VARIANCE_SUFFIX):
        file.add_column(_VARIANCE, variance_column)
    if coverage_column:
        file.add_column(_COVERAGE, coverage_column)
    narrowed = coverage_column and file.sources[COUNTS].absent != "empty"
    results = add_up(DerivedMaps(file, _area_of_counts) if narrowed else file, grid)
    counts = results[COUNTS]
    if counts.extremes.lowest < 0:
        raise InputError(
            f"{where}: holds {counts.extremes.lowest:g}, so it is not a map of counts. Is it a density "
            f"contrast? Check {COUNTS}.column, or set {COUNTS}.unobserved if that value marks "
            "unobserved pixels."
        )
    if counts.total == 0:
        raise InputError(f"{where}: holds no galaxy: all its counts are zero or unobserved.")
    layer = Layer(COUNTS, file, counts.values, "counts added up", counts.coverage)
    if variance_column:
        layer.variance = results[_VARIANCE].values
        if results[_VARIANCE].extremes.lowest < 0 or results[_VARIANCE].observed != counts.observed:
            raise InputError(
                f"{where}: column {variance_column} is negative or missing where there are counts."
            )
        noiseless = layer.variance < counts.values**2 / _MOST_IN_PIXEL
        if counts.values[noiseless].sum() > NOTABLE_SHARE * np.nansum(counts.values):
            raise InputError(
                f"{where}: column {variance_column} is 0, or nearly, in {noiseless.sum():,} pixels that hold "
                "galaxies. It must be the sum of their squared weights: correct it, or remove it if they "
                "have no weights."
            )
        file.warnings += _dominant_pixel(layer.variance, variance_column, grid)
        layer.remarks.append(f"shot noise from column {variance_column}")
        if share := _stated(file, product.RANDOMS_NOISE):
            layer.variance *= 1 + share
            layer.remarks.append(f"raised by {share:.1%} for that of the randoms")
    elif np.nanmax(np.abs(counts.values - np.round(counts.values)), initial=0) > 1e-4:
        file.warnings.append(
            "the counts are not whole numbers, so their shot noise is not Poisson. Add the sum of squared "
            f"weights as a column {file.columns[COUNTS]}{product.VARIANCE_SUFFIX}, as `hybrid-mpi maps` does."
        )
    elif (step := _step_of_counts(counts.values)) > 1:
        file.warnings.append(
            f"the counts come in steps of {step:,.0f}, so they are not Poisson in this unit, and their shot "
            f"noise is taken to be {step:,.0f} times too low. Give the numbers of galaxies, or add the "
            f"variance as a column {file.columns[COUNTS]}{product.VARIANCE_SUFFIX}."
        )
    _settle_absent_pixels(layer, counts, grid, has_mask=has_mask)
    if coverage_column:
        _heed_own_coverage(layer, results[_COVERAGE], grid)
    inside = np.nansum(layer.values)
    layer.remarks.append(
        f"{inside:,.0f} {'weighted ' if variance_column else ''}galaxies"
        + (f" in the mask and {max(0, counts.total - inside):,.0f} outside" if has_mask else "")
    )
    count_unobserved(layer, grid, has_mask=has_mask)
    return {COUNTS: layer}


def _step_of_counts(values: np.ndarray) -> float:
    """The least difference between two counts, where that cannot be chance; else 1."""
    filled = np.round(values[values > 0])
    distinct = np.unique(filled)
    if len(distinct) < 3:
        return 1.0
    # Where 20 pairs of true counts are equal, about 40 differ by one.
    if len(filled) - len(distinct) >= 20:
        return float(np.diff(distinct).min())
    return float(np.gcd.reduce(distinct.astype(np.int64))) if len(distinct) >= 20 else 1.0


def _dominant_pixel(variance: np.ndarray, column: str, grid: Grid) -> list[str]:
    """A warning if one pixel holds much of the shot noise, as a galaxy with a wild weight makes it do."""
    variance = np.nan_to_num(variance)
    if np.count_nonzero(variance) < 200 or (share := variance.max() / variance.sum()) < 0.2:
        return []
    pixel = ducc0.healpix.Healpix_Base(grid.nside, "NEST").nest2ring(grid.pixels[[variance.argmax()]])[0]
    return [
        f"RING pixel {pixel} at Nside {grid.nside} holds {share:.1%} of {column}, and so of the shot noise. "
        "Look there for a galaxy with a wild weight, and make the map without it."
    ]


def _stated(file: MapFile, keyword: str) -> float:
    """A number that `hybrid-mpi maps` left in the header; else 0."""
    value = file.header.get(keyword)
    return value if isinstance(value, float) and product.is_ours(file.header) else 0.0


def _settle_absent_pixels(layer: Layer, counts: Regridded, grid: Grid, *, has_mask: bool) -> None:
    """A list made with np.unique leaves out the empty pixels; dropping those would raise the density."""
    absent, where = layer.file.sources[COUNTS].absent, f"{COUNTS}: {layer.file.path}"
    if absent == "empty":
        if not has_mask:
            raise InputError(f'{where}: {COUNTS}.absent = "empty" needs the footprint as {MASK}.')
        layer.values, layer.coverage = np.nan_to_num(layer.values), None
        layer.variance = None if layer.variance is None else np.nan_to_num(layer.variance)
        return
    has_gaps = np.isnan(layer.values).any() or (
        layer.coverage is not None and np.any(layer.coverage < grid.coverage * (1 - 1e-5))
    )
    if absent is None and has_gaps and counts.zeros == 0 and max(20, 0.01 * counts.observed) < counts.ones:
        raise InputError(
            f"{where}: has {counts.ones:,} pixels with one galaxy and none with zero, so it seems to "
            "leave out "
            f'empty pixels. Set {COUNTS}.absent to "empty" (with {MASK}) or to "unobserved".'
        )


def _heed_own_coverage(layer: Layer, own: Regridded, grid: Grid) -> None:
    """The counts were gathered on the area in their file's column, whatever another mask says."""
    file, merged = layer.file, 1 << shift(layer.file.nside, grid.nside)
    if (
        own.extremes.lowest < 0
        or own.extremes.highest > file.highest_coverage(product.COVERAGE) + _COVERAGE_TOLERANCE
    ):
        return  # the name means something else in this file
    gathered = own.values / merged
    masked = grid.coverage if layer.coverage is None else layer.coverage
    # Their galaxies in the part that the mask hides cannot be taken out again.
    randoms = merged * _stated(file, product.RANDOMS_A_PIXEL)
    unsplit = gathered > masked + _COVERAGE_TOLERANCE + (5 * np.sqrt(masked / randoms) if randoms else 0)
    if np.isclose(_stated(file, product.MASK_AREA), grid.coverage.sum() / 12 / grid.nside**2, 1e-9, 0):
        unsplit[:] = False  # the randoms were cut by this very mask
    if unsplit.sum() > _MOST_UNSPLIT * np.count_nonzero(gathered > 0):
        raise InputError(
            f"{COUNTS}: {layer.file.path}: in {unsplit.sum():,} pixels the column {product.COVERAGE} is "
            f"above {MASK}, so they hold galaxies from area that the mask hides. Make the counts again "
            f"with this mask, or remove {MASK}."
        )
    if unsplit.any():
        layer.remarks.append(f"{unsplit.sum():,} pixels dropped that {MASK} hides in part")
    if randoms:
        layer.remarks.append(f"area from column {product.COVERAGE}, which was counted from randoms")
        layer.coverage, layer.sets_area = np.where(unsplit, 0, np.nan_to_num(gathered)), True
        return
    if narrower := np.count_nonzero(gathered < masked - _COVERAGE_TOLERANCE):
        layer.remarks.append(f"column {product.COVERAGE} narrows {MASK} in {narrower:,} pixels")
    # Where the two agree, the mask keeps its own precision.
    layer.coverage = np.where(unsplit, 0, np.where(gathered < masked * (1 - 1e-5), gathered, masked))


def judge_counts(
    layer: Layer, grid: Grid, coverage: np.ndarray, keep: np.ndarray, *, has_mask: bool
) -> list[str]:
    kept = slice(None) if keep.all() else keep  # a slice copies nothing
    counts, where = layer.values[kept], f"{COUNTS}: {layer.file.path}"
    if not counts.any():
        raise InputError(f"{where}: has no galaxy in the footprint. Check the orderings and frames.")
    warnings = []
    share = empty_patch_share(grid.nside, grid.pixels[kept], counts, coverage[kept])
    if share > NOTABLE_SHARE:
        finding = f"{where}: wide patches without a galaxy cover {share:.1%} of the footprint"
        if not has_mask:
            raise InputError(
                f"{finding}. An empty pixel is not an unobserved one: give the footprint as {MASK}."
            )
        warnings.append(f"{finding}. Does {MASK} belong to these counts, in the same ordering and frame?")
    elif not has_mask and keep.all() and not counts.all():
        warnings.append(
            f"{where}: without {MASK}, its {np.count_nonzero(counts == 0):,} empty pixels count as observed."
        )
    if _stated(layer.file, product.RANDOMS_A_PIXEL):
        return warnings  # their area was counted along with them
    if (ratio := partial_pixel_density(counts, coverage[kept])) is not None:
        warnings.append(
            f"{where}: partly covered pixels have {ratio:.2f} times the density of whole ones. Counts "
            f"must be raw and cut by the same mask, and {MASK} not apodised; otherwise raise "
            "sky.min_coverage."
        )
    return warnings


def empty_patch_share(nside: int, pixels: np.ndarray, values: np.ndarray, coverage: np.ndarray) -> float:
    """The share of the NESTED `pixels` that lie in patches of zeros too wide to be chance."""
    if not values.any():
        return 1.0
    whole_numbers = np.all(values == np.round(values))
    galaxies = np.abs(values) / _step_of_counts(values) if whole_numbers else (values != 0).astype(float)
    expected, sizes = coverage * (galaxies.sum() / coverage.sum()), np.broadcast_to(1, len(pixels))
    most, size = 0, len(pixels)
    for _ in range(nside.bit_length()):
        most = max(most, int(sizes[(expected >= _EXPECTED_IN_PATCH) & (galaxies == 0)].sum()))
        pixels = pixels >> 2
        starts = np.flatnonzero(np.append(True, pixels[1:] != pixels[:-1]))
        pixels = pixels[starts]
        galaxies, expected, sizes = (np.add.reduceat(each, starts) for each in (galaxies, expected, sizes))
    return most / size


def partial_pixel_density(counts: np.ndarray, coverage: np.ndarray) -> float | None:
    """The density in partly covered pixels over that in the rest, if it is clearly not 1."""
    partial = coverage < 0.8 * min(coverage.max(), 1)
    if min(partial.sum(), (~partial).sum()) < 20 or not counts[~partial].any():
        return None
    mean = counts[~partial].sum() / coverage[~partial].sum()
    expected = mean * coverage[partial]
    ratio = counts[partial].sum() / expected.sum()
    error = np.std(counts[partial] - ratio * expected) * np.sqrt(partial.sum()) / expected.sum()
    return float(ratio) if abs(ratio - 1) > max(0.15, 5 * error) else None
