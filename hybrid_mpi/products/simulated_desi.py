"""Simulated counts as DESI publishes a tracer: clustering catalogues by cap, and imaging maps by region.

The columns and their weights follow DESI's data model, which `files.desi` describes.
"""

from collections.abc import Mapping
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.table import Table
from scipy import stats

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.products import simulated_catalogues as catalogues
from hybrid_mpi.sky.footprint import Footprint

IMAGING_NSIDE = 256
_GALAXIES, _RANDOMS = "LSScats/SIM_{}_clustering.dat.fits", "LSScats/SIM_{}_0_clustering.ran.fits"
_IMAGING = f"LSScats/hpmaps/SIM_mapprops_healpix_nested_nside{IMAGING_NSIDE}_{{}}.fits"
FILES = (
    *(name.format(cap) for name in (_GALAXIES, _RANDOMS) for cap in catalogues.CAPS),
    *map(_IMAGING.format, "NS"),
)
_BANDS = {"PSFSIZE": "PSFSIZE_G", "GALDEPTH": "GALDEPTH_G"}
_TILE_NSIDE, _PASSES = 16, 4  # a tile is a pixel of 13 deg², and each pass is shifted in RA
_FROM_GALAXY = ("Z", "WEIGHT", "WEIGHT_SYS", "WEIGHT_COMP", "WEIGHT_ZFAIL")
_FKP_POWER, _NUMBER_DENSITY = 1e4, 4e-4  # in (Mpc/h)³ and its inverse, as for DESI's red galaxies


class _Tiling:
    """The first pass covers the sky, and each later one half of it. A quarter of the tiles are incomplete."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._observed = rng.random((_PASSES, 12 * _TILE_NSIDE**2)) < 0.5
        self._observed[0] = True
        self._completeness = np.where(rng.random(12 * _TILE_NSIDE**2) < 0.25, 0.8, 1.0)

    def add_columns(self, table: Table) -> None:
        tiles = [
            hp.ang2pix(_TILE_NSIDE, table["RA"] + 1.7 * at, table["DEC"], lonlat=True)
            for at in range(_PASSES)
        ]
        table["NTILE"] = np.take_along_axis(self._observed, np.array(tiles), axis=1).sum(axis=0)
        table["PHOTSYS"] = catalogues.photometric_system(table["RA"], table["DEC"])
        table["FRAC_TLOBS_TILES"] = self._completeness[tiles[0]]


def write_catalogues(
    folder: Path,
    footprint: Footprint,
    counts: Integers,
    selection: Floats,
    seeing: Floats,
    rng: np.random.Generator,
) -> None:
    """Write the galaxies and randoms. `selection` is the imaging's effect, which WEIGHT_SYS undoes."""
    tiling = _Tiling(rng)
    slots, galaxies = _targets(footprint, counts, tiling, rng)
    # Of the targets that compete for a fibre one is observed, and stands for them all.
    galaxies["WEIGHT_COMP"] = 1.0 + rng.poisson(0.8 / galaxies["NTILE"] ** 2)
    galaxies["WEIGHT_ZFAIL"] = 1 + 0.2 * stats.rankdata(seeing)[slots] / footprint.size
    galaxies["WEIGHT_SYS"] = 1 / np.maximum(selection[slots], 0.1)
    own = galaxies["WEIGHT_COMP"] * galaxies["WEIGHT_ZFAIL"]
    galaxies["WEIGHT"] = own * galaxies["WEIGHT_SYS"]
    galaxies = galaxies[rng.random(len(slots)) < galaxies["FRAC_TLOBS_TILES"] / own]

    numbers = rng.poisson(catalogues.RANDOMS_A_GALAXY * counts.mean(), footprint.size)
    randoms = _with_donors(_targets(footprint, numbers, tiling, rng)[1], galaxies, rng)
    seen = np.bincount(galaxies["NTILE"], minlength=_PASSES + 1)
    mean_weight = np.bincount(galaxies["NTILE"], galaxies["WEIGHT_COMP"], _PASSES + 1) / seen.clip(1)
    for name, table in ((_GALAXIES, galaxies), (_RANDOMS, randoms)):
        completeness = 1 / mean_weight.clip(1)[table["NTILE"]]
        table["WEIGHT"] *= completeness
        table["NX"] = _NUMBER_DENSITY * completeness
        table["WEIGHT_FKP"] = 1 / (1 + _FKP_POWER * table["NX"])
        north = catalogues.in_northern_cap(table["RA"])
        for cap, rows in zip(catalogues.CAPS, (north, ~north), strict=True):
            catalogues.write_table(folder / name.format(cap), table[rows], "LSS")


def _targets(
    footprint: Footprint, counts: Integers, tiling: _Tiling, rng: np.random.Generator
) -> tuple[Integers, Table]:
    """Each target's place on the footprint, and the table of them."""
    slots, spots = catalogues.scatter(footprint, counts, rng)
    table = catalogues.positions_table(spots, rng)
    table.add_column(spots, index=0, name="TARGETID")
    table["Z"] = table["Z"].astype(float)
    tiling.add_columns(table)
    return slots, table


def _with_donors(randoms: Table, galaxies: Table, rng: np.random.Generator) -> Table:
    """Give each random point the redshift and weights of a galaxy in its photometric region."""
    donors, scale = np.full(len(randoms), -1), np.zeros(len(randoms))
    for region in np.unique(galaxies["PHOTSYS"]):
        own, rows = np.flatnonzero(galaxies["PHOTSYS"] == region), randoms["PHOTSYS"] == region
        donors[rows] = rng.choice(own, rows.sum())
        # Each region has the same weight of randoms for a galaxy's.
        theirs = galaxies["WEIGHT"][donors[rows]] @ randoms["FRAC_TLOBS_TILES"][rows]
        scale[rows] = len(randoms) / len(galaxies) * galaxies["WEIGHT"][own].sum() / theirs
    randoms, scale, donors = (x[donors >= 0] for x in (randoms, scale, donors))
    randoms.update({name: galaxies[name][donors] for name in _FROM_GALAXY})
    randoms["TARGETID_DATA"] = galaxies["TARGETID"][donors]
    randoms["WEIGHT"] *= scale * randoms["FRAC_TLOBS_TILES"]
    return randoms


def write_imaging(folder: Path, footprint: Footprint, columns: Mapping[str, Floats]) -> None:
    """Write a northern and a southern table of these maps, each 0 outside its region."""
    size = 12 * IMAGING_NSIDE**2
    region = catalogues.photometric_system(*hp.pix2ang(IMAGING_NSIDE, np.arange(size), True, lonlat=True))
    maps = {}
    for name, values in columns.items():
        resized = hp.ud_grade(footprint.expand(values, hp.UNSEEN), IMAGING_NSIDE, order_out="NESTED")
        maps[_BANDS.get(name, name)] = np.where(resized == hp.UNSEEN, 0, resized).astype("f4")
    for letter in "NS":
        table = Table({name: values * (region == letter.encode()) for name, values in maps.items()})
        catalogues.write_table(folder / _IMAGING.format(letter), table, "PIXWEIGHT")
