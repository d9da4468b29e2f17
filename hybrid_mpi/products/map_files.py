"""Maps as full-sky HEALPix FITS files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import healpy as hp

from hybrid_mpi import __version__
from hybrid_mpi.cleaning.fit import CorrectedMaps, ShellFit
from hybrid_mpi.cleaning.redshifts import RedshiftFluctuations
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.files.maps.frames import FRAME_LETTERS

CREATOR = f"hybrid_mpi {__version__}"
MAP_FILES = CORRECTED, WEIGHTS, MASK = "corrected.fits", "weights.fits", "mask.fits"
REDSHIFT_MAPS = "redshift_fluctuations.fits"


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


def write_corrected_maps(folder: Path, fit: ShellFit) -> None:
    maps, footprint, frame = fit.maps, fit.maps.footprint, fit.shell.survey.frame
    cards = [
        ("METHOD", fit.main.method.encode("ascii", "backslashreplace").decode()),
        ("NBAR", fit.main.mean_count, "mean count of a whole pixel"),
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
    for name, columns in files.items():
        write_healpix(folder / name, {key: maps.full_sky(x) for key, x in columns.items()}, frame, cards)
    write_healpix(folder / MASK, {"COVERAGE": footprint.expand(footprint.coverage)}, frame)


def write_redshift_maps(
    folder: Path, found: RedshiftFluctuations, maps: CorrectedMaps, frame: str | None
) -> str:
    """Returns the file's name."""
    columns = {f"ARF_{name}": maps.full_sky(own.values) for name, own in found.estimates.items()}
    write_healpix(folder / REDSHIFT_MAPS, columns, frame)
    return REDSHIFT_MAPS
