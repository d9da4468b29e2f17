"""Maps as HEALPix FITS files."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_mpi.cleaning.fit import UNSEEN, CorrectedMaps, ShellFit
from hybrid_mpi.cleaning.redshifts import RedshiftFluctuations
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.files.maps.frames import FRAME_LETTERS
from hybrid_mpi.products.fits_tables import PIXEL, table_file
from hybrid_mpi.sky.footprint import Footprint

MAP_FILES = CORRECTED, WEIGHTS, MASK = "corrected.fits", "weights.fits", "mask.fits"
REDSHIFT_MAPS = "redshift_fluctuations.fits"
ROWS_AT_ONCE = 2**20
FINEST_FULL_SKY = 1024  # above this Nside, weights alone of under half the sky list their own pixels


def write_healpix(
    path: Path,
    footprint: Footprint,
    columns: Callable[[slice], Mapping[str, Floats]],
    frame: Any,
    cards: Sequence[tuple[Any, ...]] = (),
    *,
    outside: float | None = UNSEEN,
) -> None:
    """Write the maps that `columns` gives for each part of the footprint's pixels. NaN becomes UNSEEN.

    The rest of the sky gets the value `outside`; with None it is left out, in HEALPix's partial layout.
    """
    names, size = list(columns(slice(0))), 12 * footprint.nside**2
    header: list[tuple[Any, ...]] = [("PIXTYPE", "HEALPIX"), ("ORDERING", "RING"), ("NSIDE", footprint.nside)]
    header += [("COORDSYS", FRAME_LETTERS[frame])] if frame else []
    if outside is None:
        header += [("INDXSCHM", "EXPLICIT"), ("OBJECT", "PARTIAL")]
    else:
        header += [("FIRSTPIX", 0), ("LASTPIX", size - 1), ("INDXSCHM", "IMPLICIT"), ("OBJECT", "FULLSKY")]
    with table_file(path, "xtension", [PIXEL] * (outside is None) + names, [*header, *cards]) as append:
        for start in range(0, size, ROWS_AT_ONCE):
            part = slice(*np.searchsorted(footprint.pixels, [start, start + ROWS_AT_ONCE]))
            seen = {
                name: np.where(np.isnan(values), UNSEEN, values) for name, values in columns(part).items()
            }
            if outside is None:
                append({PIXEL: footprint.pixels[part], **seen})
            else:
                rows = np.full((len(names), min(ROWS_AT_ONCE, size - start)), outside)
                rows[:, footprint.pixels[part] - start] = list(seen.values())
                append(dict(zip(names, rows, strict=True)))


def held_whole(maps: Mapping[str, Floats]) -> Callable[[slice], Mapping[str, Floats]]:
    """The `columns` of `write_healpix` for maps that are at hand."""
    return lambda part: {name: values[part] for name, values in maps.items()}


def write_corrected_maps(folder: Path, fit: ShellFit) -> None:
    survey, footprint = fit.shell.survey, fit.maps.footprint
    cards = [
        ("METHOD", fit.main.method.encode("ascii", "backslashreplace").decode()),
        ("NBAR", fit.main.mean_count, "mean count of a whole pixel"),
        ("COMMENT", "corrected COUNTS = observed counts / MULTIPLICATIVE - ADDITIVE"),
    ]

    # The names are those of `hybrid-mpi maps`.
    def corrected(part: slice) -> dict[str, Floats]:
        maps = replace(fit.maps, part=part)
        return {"COUNTS": maps.counts, "COUNTS_VAR": maps.count_variance, "DELTA": maps.delta}

    def weights(part: slice) -> dict[str, Floats]:
        maps = replace(fit.maps, part=part)
        return {
            "WEIGHT": maps.weights,
            "WEIGHT_SMOOTH": maps.smooth_weights,
            "MULTIPLICATIVE": maps.multiplicative,
            "ADDITIVE": maps.additive,
            "EMPTY": 1.0 * maps.empty,
        }

    listed = (
        survey.for_weights and footprint.nside > FINEST_FULL_SKY and footprint.size < 6 * footprint.nside**2
    )
    for name, columns in ((CORRECTED, corrected), (WEIGHTS, weights)):
        write_healpix(
            folder / name, footprint, columns, survey.frame, cards, outside=None if listed else UNSEEN
        )
    write_healpix(
        folder / MASK, footprint, held_whole({"COVERAGE": footprint.coverage}), survey.frame, outside=0.0
    )


def write_redshift_maps(
    folder: Path, found: RedshiftFluctuations, maps: CorrectedMaps, frame: str | None
) -> str:
    """Returns the file's name."""
    columns = {f"ARF_{name}": own.values for name, own in found.estimates.items()}
    write_healpix(folder / REDSHIFT_MAPS, maps.footprint, held_whole(columns), frame)
    return REDSHIFT_MAPS
