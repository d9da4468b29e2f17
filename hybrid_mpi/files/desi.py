"""What DESI's clustering catalogues and imaging maps mean, beyond what their headers say.

A target's chance of a fibre has two factors. WEIGHT_COMP undoes the local one on the galaxies, and
FRAC_TLOBS_TILES puts the other on the randoms. WEIGHT holds these, WEIGHT_ZFAIL and the imaging weight
WEIGHT_SYS, and on galaxies and randoms alike it is divided by the mean WEIGHT_COMP of its NTILE.
The sources are DESI's data model (desihub/desidatamodel) and pipeline (desihub/LSS).
"""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from hybrid_mpi.files.formats.base import Columns, Table

TILE_COMPLETENESS, REGIONS = "FRAC_TLOBS_TILES", "PHOTSYS"
CATALOGUE_NAME = re.compile(r"(?P<tracer>.+?)(?P<cap>_(NGC|SGC|N|S))?(_\d+)?_clustering\.(dat|ran)\b")
IMAGING_NAME = re.compile(r"(?P<sky>.*mapprops_healpix_nested_nside\d+)(_[NS])?\.")
BY_PRODUCTS = re.compile(r"_nz\.txt$|_frac_tlobs\.fits$")  # they lie beside the catalogues
# Lensing is real structure. The others are errors, or alternatives that DESI keeps for its null tests.
NOT_FIDUCIAL = re.compile(r"(KAPPA|HALPHA|CALIB|BETA|EBV_(CHIANG|MPF|SGF)).*")


def is_clustering(table: Table) -> bool:
    """Whether it is a clustering catalogue of DESI's, of galaxies or of randoms."""
    tiled = table.has("NTILE") or table.has(TILE_COMPLETENESS)
    return tiled and (table.has("WEIGHT_COMP") or (table.has("WEIGHT") and table.has(TILE_COMPLETENESS)))


def weight_before_imaging(table: Table, *, randoms: bool) -> str:
    """The formula of DESI's own weight, less the correction for imaging that `clean` replaces."""
    if table.has("WEIGHT"):
        return "WEIGHT / WEIGHT_SYS" if table.has("WEIGHT_SYS") else "WEIGHT"
    factors = [TILE_COMPLETENESS] if randoms else ["WEIGHT_COMP", "WEIGHT_ZFAIL"]
    return " * ".join(filter(table.has, factors))


def weight_warnings(galaxies: Collection[str], randoms: Collection[str]) -> list[str]:
    """Say what pattern the weights leave. The arguments are the columns that they use, in capitals."""
    fix = "Give galaxies and randoms alike the weight 'WEIGHT / WEIGHT_SYS'."
    completeness = (TILE_COMPLETENESS in galaxies) + (TILE_COMPLETENESS in randoms) + ("WEIGHT" in randoms)
    if ("WEIGHT" in galaxies) != ("WEIGHT" in randoms):
        finding = "DESI's WEIGHT is divided by a mean for each NTILE, so it imprints the tiling unless"
        return [f"{finding} both galaxies and randoms have it. {fix}"]
    if ("WEIGHT_FKP" in galaxies) != ("WEIGHT_FKP" in randoms):
        return ["DESI's WEIGHT_FKP follows the tiling. Give it to both galaxies and randoms, or to neither."]
    if completeness > 1:
        return [f"DESI's {TILE_COMPLETENESS} is applied twice, which imprints the tiling. {fix}"]
    if completeness == 0 or not {"WEIGHT", "WEIGHT_COMP"} & set(galaxies):
        finding = f"the galaxies need WEIGHT_COMP, and the randoms {TILE_COMPLETENESS}"
        return [f"DESI's fibre incompleteness is left in the map: {finding}. {fix}"]
    return []


def is_imaging(table: Table, path: Path) -> bool:
    """Whether it is a table of DESI's imaging maps, also under another name."""
    return bool(IMAGING_NAME.match(path.name)) or (
        table.header.get("EXTNAME") == "PIXWEIGHT" and table.has("STARDENS") and not table.has("HPXPIXEL")
    )


class ImagingMaps(Table):
    """DESI's maps are NESTED and equatorial without saying so, and 0 in every column where unobserved."""

    def __init__(self, stored: Table) -> None:
        super().__init__(stored.names, rows=stored.rows)
        self._stored, self.cell_size, self.warnings = stored, stored.cell_size, stored.warnings
        self.header = {"ORDERING": "NESTED", "COORDSYS": "C"} | stored.header

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        maps = [name for name in self.names if not self._stored.holds_text(name)]
        for chunk in self._stored.chunks([*names, *maps], text=text):
            observed = np.any([chunk[name] != 0 for name in maps if name not in text], axis=0)
            yield {x: chunk[x] if x in text else np.where(observed, chunk[x], np.nan) for x in names}
