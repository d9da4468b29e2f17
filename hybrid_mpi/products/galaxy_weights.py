"""Weights for the rows of a sample's galaxies and randoms, and what the summary says of them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_mpi.cleaning.fit import CorrectedMaps
from hybrid_mpi.cleaning.surveys import ObservedShell
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.shells import Sample
from hybrid_mpi.config.sources import CatalogueSource
from hybrid_mpi.files.access import reading
from hybrid_mpi.files.catalogues.randoms import Sieve, unshared_cuts
from hybrid_mpi.files.catalogues.reader import Catalogue, catalogue_files
from hybrid_mpi.files.maps.layers import COUNTS, MASK
from hybrid_mpi.files.maps.reader import MapFile
from hybrid_mpi.files.tables import open_source
from hybrid_mpi.products.fits_tables import table_file
from hybrid_mpi.products.row_weights import TOTAL, RowWeights, names_for
from hybrid_mpi.survey.prepared import InputRecord

GALAXIES, RANDOMS = "clean.catalogue", "clean.randoms"
_BASE_NAMES = {GALAXIES: "galaxy_weights", RANDOMS: "random_weights"}
_NOTABLE_MISMATCH, _LARGE_WEIGHT = 0.02, 10.0


def _sources(sample: Sample) -> dict[str, CatalogueSource]:
    return {key: x for key, x in ((GALAXIES, sample.catalogue), (RANDOMS, sample.randoms)) if x}


def weight_files(sample: Sample) -> list[str]:
    sources = _sources(sample).items()
    return [name for key, x in sources for name in names_for(_BASE_NAMES[key], catalogue_files(x, key))]


def check_catalogues(sample: Sample) -> None:
    """Raise the faults that show without reading the rows."""
    faults: list[str] = []
    for key, source in _sources(sample).items():
        attempt(faults, partial(Catalogue, source, key=key))
    if faults:
        raise InputError(*faults)


def write_weights(folder: Path, shell: ObservedShell, maps: CorrectedMaps) -> dict[str, Any]:
    """Write `weight_files` into `folder`, and return the summary's entry. The shell's record gains notes."""
    sample, sky, record = shell.config.clean, shell.config.sky, shell.record
    frame: Any = shell.survey.frame
    entry: dict[str, Any] = {"use": TOTAL if sample.catalogue else "WEIGHT_SMOOTH", "map": _of_map(maps)}
    catalogues = {key: Catalogue(source, key=key) for key, source in _sources(sample).items()}
    if not catalogues:
        return entry
    nside, header = maps.footprint.nside, {}
    mask = MapFile({MASK: sky.mask}, nside=nside) if sky.mask else None
    # A rotated mask leaves only whole pixels, which the footprint has.
    sieve = Sieve(mask if mask and mask.frame in (None, frame) else None, nside, frame)
    if sky.counts:
        with reading(COUNTS, sky.counts.path):
            header = open_source(sky.counts, COUNTS).header
    for key, catalogue in catalogues.items():
        weights = RowWeights(catalogue, maps, sieve, header, randoms=key == RANDOMS)
        files = _write(folder, catalogue, weights, nside)
        entry["randoms" if key == RANDOMS else "galaxies"] = _describe(catalogue, weights, files, record)
        if key == GALAXIES:
            record.warnings.extend(f"{key}: {text}" for text in _galaxy_warnings(weights, maps))
            record.notes.extend(f"{key}: {text}" for text in _galaxy_notes(weights))
    if len(catalogues) == 2:
        record.warnings.extend(unshared_cuts(*catalogues.values()))
    elif sky.mask is None and maps.footprint.coverage.min() < 1:
        record.notes.append(
            f"{next(iter(catalogues))}: without {MASK}, rows in the masked part of a partly covered pixel "
            "get a weight too."
        )
    return entry


def _span(values: Sequence[float] | np.ndarray) -> list[float] | None:
    finite = np.isfinite(values)
    ends = np.min(values, where=finite, initial=np.inf), np.max(values, where=finite, initial=-np.inf)
    return list(map(float, ends)) if finite.any() else None


def _of_map(maps: CorrectedMaps) -> dict[str, Any]:
    return {
        "range": {"WEIGHT": _span(maps.weights), "WEIGHT_SMOOTH": _span(maps.smooth_weights)},
        "empty": int(maps.empty.sum()),
        "negative": int((maps.weights < 0).sum()),
    }


def _write(folder: Path, catalogue: Catalogue, weights: RowWeights, nside: int) -> dict[str, str]:
    """Gives each file's name, with the path of the file that it matches."""
    paths = [part.path for part in catalogue.parts]
    files = dict(zip(names_for(_BASE_NAMES[catalogue.key], paths), map(str, paths), strict=True))
    chunks = catalogue.chunks()
    points = next(chunks, None)
    for at, (name, path) in enumerate(files.items()):
        cards = [("PIXNSIDE", nside, "PIXEL is RING, or -1 for a dropped row"), ("SOURCE", ascii(path)[1:-1])]
        with table_file(folder / name, "WEIGHTS", weights.columns, cards) as append:
            while points and points.file == at:
                append(weights(points))
                points = next(chunks, None)
    return files


def _describe(
    catalogue: Catalogue, weights: RowWeights, files: dict[str, str], record: InputRecord
) -> dict[str, Any]:
    key, weighted = catalogue.key, weights.tally["weighted"]
    if not weighted:
        raise InputError(
            f"{key}: {catalogue.label}: no {catalogue.noun} lies on the footprint. Check its frame and units."
        )
    ranges = {name: _span(ends) for name, ends in weights.ranges.items()}
    spans = ", ".join(f"{name} {ends[0]:.3g} to {ends[1]:.3g}" for name, ends in ranges.items() if ends)
    record.notes.append(
        f"{key}: {'; '.join(catalogue.notes)}; {weighted:,} on the footprint get a weight: {spans}."
    )
    record.warnings.extend(f"{key}: {text}" for text in catalogue.warnings)
    if weighted < weights.tally["kept"] / 2:
        record.warnings.append(f"{key}: most rows lie off the footprint and get no weight. Check the frame.")
    counts = {"rows": catalogue.rows, "weighted": weighted}
    return {"files": files, **counts, "range": ranges} | (
        {"negative": weights.tally["negative"]} if key == GALAXIES else {}
    )


def _galaxy_notes(weights: RowWeights) -> list[str]:
    notes = [
        f"for pair counts use {TOTAL}, of galaxies and randoms alike. It is a row's own weight times "
        "WEIGHT_SHELL, and for a galaxy times WEIGHT_SMOOTH; it is 0 for a row that is left out."
    ]
    if tail := weights.tally["in_tail"]:
        notes.append(f"{tail:,} galaxies have no WEIGHT: their pixels hold only the shell's far tail.")
    return notes


def _galaxy_warnings(weights: RowWeights, maps: CorrectedMaps) -> list[str]:
    tally, warnings = weights.tally, []
    observed = (maps.counts + maps.additive) * maps.multiplicative
    if weights.lacks_redshift:
        warnings.append(
            "the map is of a Gaussian shell, but no column is clearly the redshift, so WEIGHT_SHELL and "
            f"{TOTAL} are NaN. Set {GALAXIES}.redshift."
        )
    elif np.abs(weights.summed - observed).sum() > _NOTABLE_MISMATCH * observed.sum():
        warnings.append(
            f"its rows do not add up to the map: their weights sum to {weights.summed.sum():,.0f} against "
            f"{observed.sum():,.0f}, and {tally['in_empty']:,} lie in pixels that the map has as empty. "
            f"Give it the files, `cut` and `weight` that made the map, and {MASK} its mask."
        )
    if tally["negative"]:
        warnings.append(
            f"{tally['negative']:,} galaxies have a negative WEIGHT, down to "
            f"{weights.ranges['WEIGHT'][0]:.3g}: their pixels hold less than the additive correction. Use "
            f"{TOTAL} or WEIGHT_SMOOTH, which never are."
        )
    if odd := np.count_nonzero(~(maps.smooth_weights < _LARGE_WEIGHT)):
        warnings.append(
            f"in {odd:,} pixels the fit expects under a tenth of the mean density, so WEIGHT_SMOOTH is above "
            f"{_LARGE_WEIGHT:g}, or NaN with a {TOTAL} of 0. Mask them."
        )
    return warnings
