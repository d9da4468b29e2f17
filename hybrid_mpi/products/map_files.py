"""Maps as full-sky HEALPix FITS files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import healpy as hp

from hybrid_mpi import __version__
from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.files.maps.frames import FRAME_LETTERS

CREATOR = f"hybrid_mpi {__version__}"
MAP_FILES = CORRECTED, WEIGHTS, MASK = "corrected.fits", "weights.fits", "mask.fits"


def write_healpix(
    path: Path, columns: Mapping[str, Floats], frame: Any, cards: Sequence[tuple[Any, ...]] = ()
) -> None:
    hp.write_map(
        path,
        list(columns.values()),
        column_names=list(columns),
        coord=FRAME_LETTERS.get(frame),
        dtype=float,
        fits_IDL=False,
        extra_header=[("CREATOR", CREATOR), *cards],
    )


def write_corrected_maps(folder: Path, maps: CorrectedMaps, summary: Mapping[str, Any]) -> None:
    footprint = maps.footprint
    cards = [
        ("METHOD", summary["method"].encode("ascii", "backslashreplace").decode()),
        ("NBAR", summary["mean_count"]["value"], "mean count of a whole pixel"),
        ("COMMENT", "corrected COUNTS = observed counts / MULTIPLICATIVE - ADDITIVE"),
    ]
    # The names are those of `hybrid-mpi maps`.
    files = {
        CORRECTED: {"COUNTS": maps.counts, "COUNTS_VAR": maps.count_variance, "DELTA": maps.delta},
        WEIGHTS: {
            "WEIGHT": maps.weights,
            "WEIGHT_SMOOTH": maps.smooth_weights,
            "MULTIPLICATIVE": maps.multiplicative,
            "ADDITIVE": maps.additive,
            "EMPTY": 1.0 * maps.empty,
        },
    }
    frame = summary["footprint"]["frame"]
    for name, columns in files.items():
        write_healpix(folder / name, {key: maps.full_sky(x) for key, x in columns.items()}, frame, cards)
    write_healpix(folder / MASK, {"COVERAGE": footprint.expand(footprint.coverage)}, frame)
