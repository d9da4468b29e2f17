"""Simulated counts as catalogues: one plain table, or galaxies and randoms before their vetoes."""

from collections.abc import Mapping
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import stats

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.products.fits_tables import CREATOR
from hybrid_mpi.sky.footprint import Footprint

CARDS = [("COMMENT", "Simulated by hybrid-mpi simulate. Not an observation.")]
REDSHIFT, REDSHIFT_WIDTH = 0.09, 0.03  # the shell whose spectrum the built-in survey has
RANDOMS_A_GALAXY = 12
CAPS, BIT_MASK = ("NGC", "SGC"), "mask.hsp"
DESI_FILES = (*(f"{kind}_{cap}.fits" for kind in ("galaxies", "randoms") for cap in CAPS), BIT_MASK)
DESI_COLUMNS = {"stars": "STARDENS", "ebv": "EBV", "fwhmg": "PSFSIZE", "depth2fwhm": "GALDEPTH"}
_FINEST_NSIDE, _MASK_FINER = 2**29, 8
_IMAGED, _BRIGHT_STAR = 0, 9  # bits of the mask


def scatter(footprint: Footprint, counts: Integers, rng: np.random.Generator) -> tuple[Integers, Integers]:
    """Each point's place in the flattened `counts`, and its NESTED pixel at the finest Nside."""
    slots = rng.permutation(np.repeat(np.arange(counts.size), counts.ravel()))
    children = (_FINEST_NSIDE // footprint.nside) ** 2
    return slots, footprint.nested_pixels()[slots % footprint.size] * children + rng.integers(
        children, size=len(slots)
    )


def positions_table(spots: Integers, rng: np.random.Generator, redshift: Floats | None = None) -> Table:
    """Make a table of positions and redshifts. By default, redshifts do not depend on the position."""
    ra, dec = hp.pix2ang(_FINEST_NSIDE, spots, nest=True, lonlat=True)
    if redshift is None:
        redshift = REDSHIFT + REDSHIFT_WIDTH * stats.norm.ppf(rng.uniform(0.002, 0.998, len(spots)))
    columns = {"RA": ra, "DEC": dec, "Z": redshift.astype("f4")}
    return Table(columns, units={"RA": "deg", "DEC": "deg"}, copy=False)


def write_table(path: Path, table: Table, name: str) -> None:
    hdu = fits.table_to_hdu(table)
    hdu.header.extend([("EXTNAME", name), ("CREATOR", CREATOR), *CARDS])
    hdu.writeto(path)


def in_northern_cap(ra: Floats) -> np.ndarray:
    return np.asarray((ra > 80) & (ra < 300))


def photometric_system(ra: Floats, dec: Floats) -> np.ndarray:
    """N or S, as the Legacy Surveys divide the sky."""
    return np.where(in_northern_cap(ra) & (dec > 32.375), b"N", b"S")


def write_plain(
    path: Path, footprint: Footprint, counts: Integers, rng: np.random.Generator, edges: Floats | None = None
) -> int:
    """Write the galaxies and return their number. With redshift `edges`, `counts` has a row a slice."""
    slots, spots = scatter(footprint, counts, rng)
    layer = slots // footprint.size
    redshift = None if edges is None else rng.uniform(edges[layer], edges[layer + 1])
    write_table(path, positions_table(spots, rng, redshift), "GALAXIES")
    return int(counts.sum())


def write_with_vetoes(
    folder: Path,
    footprint: Footprint,
    counts: Integers,
    templates: Mapping[str, Floats],
    columns: Mapping[str, str],
    rng: np.random.Generator,
) -> int:
    """Write `DESI_FILES`, with the randoms carrying `templates` as `columns`. Gives the number of galaxies.

    Vetoes and lost redshifts follow the templates, so that a cut or a weight left out leaves a false trend.
    """
    stars, seeing = (stats.rankdata(templates[name]) / footprint.size for name in ("stars", "fwhmg"))
    holes, fibres = _write_bit_mask(folder / BIT_MASK, footprint, 0.1 * stars, rng), 0.7 + 0.3 * stars
    randoms = rng.poisson(RANDOMS_A_GALAXY * counts.mean(), footprint.size)
    sizes = {}
    for kind, numbers in (("galaxies", counts), ("randoms", randoms)):
        slots, spots = scatter(footprint, numbers, rng)
        table, size = positions_table(spots, rng), len(slots)
        table["MASKBITS"] = (2 * (rng.random(size) < 0.1 * stars[slots]) + (rng.random(size) < 0.2)).astype(
            "i2"
        )
        north, table["PHOTSYS"] = in_northern_cap(table["RA"]), photometric_system(table["RA"], table["DEC"])
        if kind == "randoms":
            table.update({column: templates[name][slots].astype("f4") for name, column in columns.items()})
            kept = np.ones(size, bool)
        else:
            table["FRACZ_TILELOCID"] = fibres[slots]
            table["WEIGHT_ZFAIL"] = 1 + 0.2 * seeing[slots]
            kept = rng.random(size) < table["FRACZ_TILELOCID"] / table["WEIGHT_ZFAIL"]
            # Around bright stars, half of the galaxies are lost.
            lost = np.isin(spots // (_FINEST_NSIDE // footprint.nside // _MASK_FINER) ** 2, holes)
            kept &= ~((lost | (table["MASKBITS"] & 2 > 0)) & (rng.random(size) < 0.5))
        for cap, rows in zip(CAPS, (north, ~north), strict=True):
            write_table(folder / f"{kind}_{cap}.fits", table[kept & rows], kind.upper())
        sizes[kind] = int(kept.sum())
    return sizes["galaxies"]


def _write_bit_mask(path: Path, footprint: Footprint, chance: Floats, rng: np.random.Generator) -> Integers:
    """Gives the mask's pixels around bright stars, which come with that `chance`."""
    import healsparse  # slow to import

    fine = footprint.nested_pixels()[:, None] * _MASK_FINER**2 + np.arange(_MASK_FINER**2)
    holes = fine[rng.random(fine.shape) < chance[:, None]]
    mask = healsparse.HealSparseMap.make_empty(
        8, footprint.nside * _MASK_FINER, healsparse.WIDE_MASK, wide_mask_maxbits=16
    )
    mask.set_bits_pix(fine.ravel(), [_IMAGED])
    mask.set_bits_pix(holes, [_BRIGHT_STAR])
    mask.metadata = {"COORDSYS": "C", "ORIGIN": CARDS[0][1]}
    mask.write(str(path))
    return holes
