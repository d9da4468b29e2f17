"""Write a catalogue's maps as one HEALPix FITS file, with an extension for each shell."""

import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import BinaryIO

import healpy as hp
import numpy as np
from astropy.io import fits

from hybrid_mpi import __version__
from hybrid_mpi.common.drafts import replacing
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.files.catalogues.binning import ShellSums
from hybrid_mpi.files.catalogues.mapmaking import SHELL_COLUMNS, CatalogueMaps
from hybrid_mpi.files.formats.fits_extensions import BLOCK
from hybrid_mpi.files.maps.frames import FRAME_LETTERS
from hybrid_mpi.files.maps.grid import Grid
from hybrid_mpi.sky.redshift import mean_redshift

_ROWS_AT_ONCE = 2**18


def check_output(
    path: Path, *, nside: int, shells: int, templates: int, inputs: Iterable[Path], overwrite: bool
) -> None:
    """Refuse now what would fail after the whole catalogue is read."""
    if path.is_dir() or path.suffix.lower() not in (".fits", ".fit"):
        raise InputError(f"-o {path}: give the name of a file that ends in .fits.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"-o {path}: is also an input.")
    if path.exists() and not overwrite:
        raise _exists(path)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"-o {path}: cannot write in {folder}.")
    needed, free = 96 * nside**2 * (len(SHELL_COLUMNS) + templates) * shells, shutil.disk_usage(folder).free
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
    for note in [*maps.notes, *maps.warnings]:
        plain = note.replace("≤", "<=").replace("×", "*").replace("→", "->")
        header.add_history(plain.encode("unicode_escape").decode())
    return header


def _write_shell(stream: BinaryIO, maps: CatalogueMaps, sums: ShellSums, number: int) -> str:
    columns = sums.maps(maps.coverage) | maps.templates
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
        header["ZCENTRE"], header["ZSIGMA"] = sums.shell.centre, sums.shell.width
        facts = [f"z = {sums.shell.centre:g}, σ = {sums.shell.width:g}", f"{facts[0]} within 3σ"]
    if sums.redshift is not None:
        header["ZMEAN"] = mean_redshift(sums.weight, sums.redshift), "weighted mean redshift"
        facts.append(f"mean redshift {header['ZMEAN']:.5g}")
    if maps.coverage is not None:
        header["NBAR"] = sums.mean_count(maps.coverage), "mean COUNTS of a whole pixel"
        facts.append(f"mean count {header['NBAR']:.4g}")
    stream.write(header.tostring().encode())
    _write_rows(stream, maps.grid, columns)
    return f"{header['EXTNAME']}: {', '.join(facts)}; columns {', '.join(columns)}"


def _write_rows(stream: BinaryIO, grid: Grid, columns: Mapping[str, np.ndarray]) -> None:
    """In blocks, because astropy would hold the whole table and a byte-swapped copy."""
    nside = grid.nside
    for start in range(0, 12 * nside**2, _ROWS_AT_ONCE):
        ring = np.arange(start, min(start + _ROWS_AT_ONCE, 12 * nside**2))
        inside, slots, _ = grid.locate(nside, hp.ring2nest(nside, ring))
        block = np.full((len(ring), len(columns)), hp.UNSEEN)
        for at, (name, values) in enumerate(columns.items()):
            if name == "COVERAGE":
                block[:, at] = 0
            block[inside, at] = np.nan_to_num(values[slots], nan=hp.UNSEEN)
        stream.write(block.astype(">f8").tobytes())
    stream.write(bytes(-stream.tell() % BLOCK))
