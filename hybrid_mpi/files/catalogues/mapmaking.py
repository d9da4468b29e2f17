"""Take a catalogue through its mask and shells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.settings import MAX_NSIDE
from hybrid_mpi.config.sources import CatalogueSource, Frame, MapSource
from hybrid_mpi.files.catalogues.binning import SHELL_REACH, ColumnMean, Shell, ShellSums
from hybrid_mpi.files.catalogues.reader import Catalogue
from hybrid_mpi.files.limits import MAX_CATALOGUE_MAP_BYTES
from hybrid_mpi.files.maps.grid import Grid
from hybrid_mpi.files.maps.layers import read_mask
from hybrid_mpi.files.maps.plausibility import NOTABLE_SHARE, empty_patch_share
from hybrid_mpi.files.maps.reader import MapFile

SHELL_COLUMNS = ("COUNTS", "COUNTS_VAR", "COVERAGE", "DELTA", "ARF_I", "ARF_II")
_WORKING_MAPS = 9  # the footprint, and one shell's estimators while it is written


@dataclass(frozen=True)
class CatalogueMaps:
    """Arrays have one value for each of `grid.pixels`, which are NESTED."""

    grid: Grid
    coverage: np.ndarray | None  # None if the survey's footprint was not given
    frame: Frame
    shells: list[ShellSums]
    templates: dict[str, np.ndarray]
    notes: list[str]
    warnings: list[str]


def check_request(nside: int, shells: Sequence[Shell], templates: Mapping[str, str]) -> None:
    if not 1 <= nside <= MAX_NSIDE or nside & (nside - 1):
        raise InputError(f"--nside must be a power of 2 up to {MAX_NSIDE}, not {nside}.")
    taken = set(SHELL_COLUMNS)
    for name in templates:
        if not re.fullmatch(r"[A-Za-z]\w{0,59}", name, re.ASCII) or name.upper() in taken:
            raise InputError(
                f"--template: {name!r} is taken, or cannot name a FITS column. Give another as "
                f"NAME={templates[name]}."
            )
        taken.add(name.upper())
    needed = 96 * nside**2 * (3 * max(1, len(shells)) + 3 * len(templates) + _WORKING_MAPS)
    if needed > MAX_CATALOGUE_MAP_BYTES:
        raise InputError(
            f"these maps need up to {needed / 2**30:.0f} GiB of memory, and the limit is "
            f"{MAX_CATALOGUE_MAP_BYTES / 2**30:.0f} GiB. Lower --nside, or make fewer shells at a time."
        )


def make_maps(
    source: CatalogueSource,
    *,
    nside: int,
    shells: Sequence[Shell] = (),
    mask: MapSource | None = None,
    full_sky: bool = False,
    templates: Mapping[str, str] | None = None,
) -> CatalogueMaps:
    """`templates` gives each new template's name and the catalogue column that it averages."""
    templates = templates or {}
    check_request(nside, shells, templates)
    faults: list[str] = []
    extra = list(dict.fromkeys(templates.values()))
    catalogue = attempt(faults, lambda: Catalogue(source, need_redshift=bool(shells), extra=extra))
    mask_file = attempt(faults, lambda: MapFile({"--mask": mask})) if mask else None
    if faults or catalogue is None:
        raise InputError(*faults)
    try:
        return _bin(catalogue, nside, shells, mask_file, full_sky, templates)
    except MemoryError as error:
        raise InputError(f"the maps do not fit in memory at --nside {nside}. {error}") from error


def _bin(
    catalogue: Catalogue,
    nside: int,
    shells: Sequence[Shell],
    mask: MapFile | None,
    full_sky: bool,
    templates: Mapping[str, str],
) -> CatalogueMaps:
    # Positions rotate exactly and a mask does not, so the mask's frame wins.
    frame = mask.frame if mask and mask.frame else catalogue.frame
    notes = []
    if mask:
        grid, layer = read_mask(mask, nside, frame, whole_pixels=True)
        notes.append(layer.describe(nside, frame, slice(None)))
    else:
        grid = Grid.full_sky(nside)
    size, has_redshift = len(grid.pixels), catalogue.redshift_column is not None
    chosen: Sequence[Shell | None] = shells or [None]
    sums = [ShellSums(shell, size, has_redshift=has_redshift) for shell in chosen]
    means = {name: ColumnMean(size) for name in templates}
    finest = max(nside, mask.nside) if mask else nside
    numbers, masked = np.zeros(size), 0
    for galaxies in catalogue.chunks():
        inside, slots, _ = grid.locate(finest, galaxies.pixels(finest, frame=frame, nest=True))
        np.add.at(numbers, slots, 1.0)
        masked += len(galaxies.weight) - len(inside)
        for shell_sums in sums:
            shell_sums.add(
                slots,
                galaxies.weight[inside],
                None if galaxies.redshift is None else galaxies.redshift[inside],
            )
        for name, mean in means.items():
            mean.add(slots, galaxies.columns[templates[name]][inside])
    unmasked = int(numbers.sum())
    _require_galaxies(catalogue, unmasked, sums, means)

    notes = [*catalogue.notes, *notes]
    notes += [f"{masked:,} of those kept lie outside the mask, {unmasked:,} inside"] if mask else []
    notes += [f"positions rotated from {catalogue.frame} to the mask's frame, {frame}"] * (
        frame != catalogue.frame
    )
    notes += [
        f"template {name}: column {templates[name]} from {mean.extremes.lowest:.4g} to "
        f"{mean.extremes.highest:.4g}, "
        f"{mean.missing:,} galaxies without a value, {np.count_nonzero(mean.count == 0):,} empty "
        "pixels filled from around them"
        for name, mean in means.items()
    ]
    notes += [] if has_redshift else ["no redshifts were read: --shell or --redshift adds their fluctuations"]
    warnings = [*catalogue.warnings, *(f"--mask: {text}" for text in (mask.warnings if mask else []))]
    if masked > unmasked:
        warnings.append(
            "most galaxies lie outside the mask. Check its ordering and frame, and that 1 means observed."
        )
    known = bool(mask) or full_sky
    warnings += _footprint_warnings(grid, numbers, known=known)
    filled = {name: mean.filled(grid) for name, mean in means.items()}
    return CatalogueMaps(grid, grid.coverage if known else None, frame, sums, filled, notes, warnings)


def _require_galaxies(
    catalogue: Catalogue, unmasked: int, sums: Sequence[ShellSums], means: Mapping[str, ColumnMean]
) -> None:
    path = catalogue.source.path
    if unmasked == 0:
        raise InputError(f"{path}: no galaxy lies inside --mask. Check its ordering and frame.")
    faults = []
    for shell_sums in sums:
        if shell_sums.galaxies == 0:
            shell = shell_sums.shell
            where = f" within {SHELL_REACH}σ of --shell {shell.centre:g} {shell.width:g}" if shell else ""
            faults.append(f"{path}: has no galaxy of positive weight{where}.")
    for name, mean in means.items():
        if not mean.count.any():
            faults.append(f"{path}: --template {name}: no galaxy has a value.")
        if (marker := mean.extremes.marker()) is not None:
            faults.append(
                f"{path}: --template {name}: the column holds {marker:g}, which looks like a mark for "
                "missing data and would enter the mean. Store those as NaN, or remove the rows with --cut."
            )
    if faults:
        raise InputError(*faults)


def _footprint_warnings(grid: Grid, numbers: np.ndarray, *, known: bool) -> list[str]:
    if not known:
        return ["DELTA and ARF_II are left out: they need the survey's footprint. Give --mask or --full-sky."]
    share = empty_patch_share(grid.nside, grid.pixels, numbers, grid.coverage)
    if share > NOTABLE_SHARE:
        return [
            f"wide patches without a galaxy cover {share:.1%} of the footprint. If they were not observed, "
            "DELTA and ARF_II are biased: give a --mask that leaves them out."
        ]
    return []
