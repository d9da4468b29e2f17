"""A weight for each row of a catalogue, written a chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sample import Sample
from hybrid_mpi.config.settings import SkySettings
from hybrid_mpi.config.sources import CatalogueSource, MapSource
from hybrid_mpi.files.catalogues.reader import Catalogue
from hybrid_mpi.files.formats.fits_extensions import BLOCK
from hybrid_mpi.files.maps.grid import shift
from hybrid_mpi.files.maps.layers import MASK, read_mask
from hybrid_mpi.files.maps.reader import MapFile
from hybrid_mpi.products.map_files import CREATOR

GALAXY_WEIGHTS = "galaxy_weights.fits"
KEY = "clean.catalogue"
_ROW = np.dtype([("PIXEL", ">i8"), ("WEIGHT", ">f8"), ("WEIGHT_SMOOTH", ">f8")])


@dataclass(frozen=True)
class Weighted:
    """What the summary says of the weights that were written."""

    entries: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def weight_files(sample: Sample) -> list[str]:
    return [GALAXY_WEIGHTS] if sample.catalogue else []


def check_catalogues(sample: Sample) -> None:
    """Raise the faults that show without reading the rows."""
    if sample.catalogue:
        Catalogue(sample.catalogue, key=KEY)


def write_weights(
    folder: Path, sample: Sample, maps: CorrectedMaps, frame: Any, sky: SkySettings
) -> Weighted:
    """Write `weight_files` into `folder`."""
    if not sample.catalogue:
        return Weighted()
    return Weighted({}, *_write(folder / GALAXY_WEIGHTS, sample.catalogue, maps, frame, sky.mask))


def _write(
    path: Path, source: CatalogueSource, maps: CorrectedMaps, frame: Any, mask: MapSource | None
) -> tuple[list[str], list[str]]:
    """Row for row, with NaN for a galaxy that is cut or off the footprint. Gives notes and warnings."""
    catalogue, footprint = Catalogue(source, key=KEY), maps.footprint
    header = fits.BinTableHDU(np.zeros(0, _ROW), name="WEIGHTS").header
    header.update(CREATOR=CREATOR, PIXNSIDE=(footprint.nside, "PIXEL is RING, or -1 for a dropped row"))
    kept = inside = in_empty = 0
    with path.open("wb") as stream:
        stream.write(fits.PrimaryHDU().header.tostring().encode())
        start = stream.tell()
        stream.write(header.tostring().encode())
        for pixels, unmasked in _locate(catalogue, footprint.nside, frame, mask):
            slots = np.minimum(np.searchsorted(footprint.pixels, pixels), footprint.size - 1)
            found = unmasked & (footprint.pixels[slots] == pixels)
            rows = np.empty(len(pixels), _ROW)
            rows["PIXEL"] = pixels
            rows["WEIGHT"] = np.where(found, maps.weights[slots], np.nan)
            rows["WEIGHT_SMOOTH"] = np.where(found, maps.smooth_weights[slots], np.nan)
            stream.write(rows.tobytes())
            kept, inside = kept + int((pixels >= 0).sum()), inside + int(found.sum())
            in_empty += int((found & np.isnan(rows["WEIGHT"])).sum())
        stream.write(bytes(-stream.tell() % BLOCK))
        header["NAXIS2"] = catalogue.rows
        stream.seek(start)
        stream.write(header.tostring().encode())
    if not inside:
        raise InputError(f"{KEY}: {source.path}: no galaxy lies on the footprint. Check its frame and units.")
    warnings = [f"{KEY}: {text}" for text in catalogue.warnings]
    if inside < kept / 2:
        warnings.append(f"{KEY}: most galaxies lie off the footprint and get no weight. Check the frame.")
    if in_empty:
        warnings.append(
            f"{KEY}: {in_empty:,} galaxies lie in pixels that the map has as empty, and have no WEIGHT. "
            f"If they are not in this sample, remove them with {KEY}.cut."
        )
    notes = [f"{KEY}: {'; '.join(catalogue.notes)}; {inside:,} on the footprint get a weight."]
    if mask is None and footprint.coverage.min() < 1:
        notes.append(
            f"{KEY}: without {MASK}, galaxies in the masked part of a partly covered pixel get a weight too."
        )
    return notes, warnings


def _locate(
    catalogue: Catalogue, nside: int, frame: Any, mask: MapSource | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each row's pixel, and whether it misses the holes of a finer mask."""
    file = MapFile({MASK: mask}) if mask else None
    # A rotated mask leaves only whole pixels.
    if file is None or file.nside <= nside or file.frame not in (None, frame):
        for pixels in catalogue.row_pixels(nside, frame=frame):
            yield pixels, pixels >= 0
        return
    grid, _ = read_mask(file, nside, None, whole_pixels=True)
    for pixels in catalogue.row_pixels(file.nside, frame=frame):
        kept, unmasked = np.flatnonzero(pixels >= 0), np.zeros(len(pixels), bool)
        fine = hp.ring2nest(file.nside, pixels[kept])
        unmasked[kept[grid.locate(file.nside, fine)[0]]] = True
        pixels[kept] = hp.nest2ring(nside, fine >> shift(file.nside, nside))
        yield pixels, unmasked
