"""Write a catalogue's maps as one HEALPix FITS file, with an extension for each shell."""

import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import healpy as hp
import numpy as np
from astropy.io import fits

from hybrid_mpi import __version__
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.safe_writing import replacing
from hybrid_mpi.files.catalogues.mapmaking import CatalogueMaps, MapRequest, ShellSums
from hybrid_mpi.files.catalogues.reader import catalogue_files
from hybrid_mpi.files.formats.fits import BLOCK
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.frames import FRAME_LETTERS
from hybrid_mpi.files.maps.grid import Grid
from hybrid_mpi.sky.redshift import mean_redshift

_ROWS_AT_ONCE = 2**18


def check_output(path: Path, request: MapRequest, *, overwrite: bool) -> None:
    """Refuse now what would fail after the whole catalogue is read."""
    inputs = [*catalogue_files(request.catalogue, ""), *([request.mask.path] if request.mask else [])]
    inputs += catalogue_files(request.randoms, "--randoms") if request.randoms else []
    if path.is_dir() or path.suffix.lower() not in (".fits", ".fit"):
        raise InputError(f"-o {path}: give the name of a file that ends in .fits.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"-o {path}: is also an input.")
    if path.exists() and not overwrite:
        raise _exists(path)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"-o {path}: cannot write in {folder}.")
    columns = (len(product.SHELL_COLUMNS) + request.further_columns) * len(request.samples)
    needed, free = 96 * request.nside**2 * columns, shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(f"-o {path}: needs up to {needed:,} bytes, and the disk has {free:,} free.")


def write_maps(maps: CatalogueMaps, path: Path, *, overwrite: bool = False) -> list[str]:
    """The file appears whole or not at all. Returns a line about each extension."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft, draft.open("xb") as stream:
            stream.write(_primary_header(maps).tostring().encode())
            lines = [_write_shell(stream, maps, sums, number) for number, sums in enumerate(maps.shells, 1)]
            if path.exists() and not overwrite:
                raise _exists(path)
    except OSError as error:
        raise RunError(f"{path} could not be written: {error}") from error
    return lines


def _exists(path: Path) -> InputError:
    return InputError(f"-o {path}: exists. Give --overwrite to replace it.")


def _primary_header(maps: CatalogueMaps) -> fits.Header:
    header = fits.PrimaryHDU().header
    header["CREATOR"] = f"hybrid_mpi {__version__}"
    header[product.RECIPE] = _recipe(maps.request)
    for note in [*maps.notes, *maps.warnings]:
        header.add_history(
            _ascii(note.replace("≤", "<=").replace("×", "*").replace("→", "->").replace("²", "2"))
        )
    return header


def _ascii(text: str) -> str:
    return text.encode("unicode_escape").decode()


def _recipe(request: MapRequest) -> str:
    """Record how the catalogue was read, so that `clean` weights the very rows that were mapped."""
    tables = {}
    for key in ("catalogue", "randoms", "mask"):
        if source := getattr(request, key):
            anchored = type(source).model_validate(dict(source), context={"folder": Path.cwd()})
            tables[key] = anchored.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    return _as_json(tables)


def _as_json(value: object) -> str:
    """JSON for a header. A FITS string gives a meaning of its own to quotes, ampersands and spaces."""
    return "".join(f"\\u{ord(x):04x}" if x in "'& " else x for x in json.dumps(value, separators=(",", ":")))


def _write_shell(stream: BinaryIO, maps: CatalogueMaps, sums: ShellSums, number: int) -> str:
    columns = sums.maps(maps.coverage) | maps.columns
    nside = maps.grid.nside
    header = fits.BinTableHDU.from_columns([fits.Column(name, "D") for name in columns]).header
    header.update(
        NAXIS2=12 * nside**2, EXTNAME=f"SHELL{number}", PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside
    )
    header.update(FIRSTPIX=0, LASTPIX=12 * nside**2 - 1, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    header["COORDSYS"] = FRAME_LETTERS[maps.frame]
    header["NGAL"] = sums.galaxies, "galaxies; of a shell, those within 3 sigma"
    facts = [f"{sums.galaxies:,} galaxies"]
    if sums.shell:
        header[product.CENTRE], header[product.WIDTH] = sums.shell.centre, sums.shell.width
        facts = [f"z = {sums.shell.centre:g}, σ = {sums.shell.width:g}", f"{facts[0]} within 3σ"]
    if sums.cut:
        header[product.CUT] = _as_json(sums.cut)
        facts.insert(0, f"cut {sums.cut!r}")
    if sums.redshift is not None:
        header["ZMEAN"] = mean_redshift(sums.weight, sums.redshift), "weighted mean redshift"
        for keyword, spread in zip(product.REDSHIFT_SPREADS, sums.redshift_spreads(), strict=True):
            header[keyword] = spread, "mean (z - ZMEAN)^2, as an estimator weighs it"
        header[product.REDSHIFT_COLUMN] = _ascii(maps.redshift_column or "")
        facts.append(f"mean redshift {header['ZMEAN']:.5g}")
    if len(maps.shells) > 1:
        for other, total in enumerate(maps.shared[number - 1, : product.MOST_SHARING], 1):
            header[f"{product.SHARED}{other}"] = total, f"sum of w times the w of SHELL{other}"
    if maps.coverage is not None:
        header["NBAR"] = sums.mean_count(maps.coverage), "mean COUNTS of a whole pixel"
        facts.append(f"mean count {header['NBAR']:.4g}")
    if maps.randoms:
        header[product.RANDOMS_A_PIXEL] = maps.randoms.a_pixel, "effective randoms in a whole pixel"
        noise = sums.added_noise(maps.grid.coverage, maps.randoms.variance)
        header[product.RANDOMS_NOISE] = noise, "their shot noise over that of COUNTS_VAR"
        if maps.mask_area:
            header[product.MASK_AREA] = maps.mask_area, "sky share of the mask that cut them"
    for label, name in maps.region_names.items():
        header[f"REGION{label}"] = _ascii(name)
    stream.write(header.tostring().encode())
    _write_rows(stream, maps.grid, columns)
    return f"{header['EXTNAME']}: {', '.join(facts)}; columns {', '.join(columns)}"


def _write_rows(stream: BinaryIO, grid: Grid, columns: Mapping[str, np.ndarray]) -> None:
    """Write the rows in blocks, because astropy would hold the whole table and a byte-swapped copy."""
    nside = grid.nside
    for start in range(0, 12 * nside**2, _ROWS_AT_ONCE):
        ring = np.arange(start, min(start + _ROWS_AT_ONCE, 12 * nside**2))
        inside, slots, _ = grid.locate(nside, hp.ring2nest(nside, ring))
        block = np.full((len(ring), len(columns)), hp.UNSEEN)
        for at, (name, values) in enumerate(columns.items()):
            if name == "COVERAGE":
                block[:, at] = 0
            block[inside, at] = np.where(np.isfinite(values[slots]), values[slots], hp.UNSEEN)
        stream.write(block.astype(">f8").tobytes())
    stream.write(bytes(-stream.tell() % BLOCK))
