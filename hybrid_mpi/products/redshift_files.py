"""The cleaned redshift fluctuations, as maps and as text."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.analysis.observed.redshifts import RedshiftFindings
from hybrid_mpi.products.map_files import write_healpix

MAPS, TABLE = "redshift_fluctuations.fits", "redshift_bandpowers.txt"


def write_redshifts(
    folder: Path, found: RedshiftFindings, maps: CorrectedMaps, summary: Mapping[str, Any]
) -> list[str]:
    """Gives the files' names."""
    columns = {f"ARF_{name}": maps.full_sky(values) for name, values in found.maps.items()}
    write_healpix(folder / MAPS, columns, summary["footprint"]["frame"])
    table = {"ell_min": summary["bandpowers"]["lower"], "ell_max": summary["bandpowers"]["upper"]}
    table |= {
        f"{name}_{key}": x for name in found.maps for key, x in found.summary[name]["bandpowers"].items()
    }
    noise = "less shot noise" if found.summary["shot_noise_removed"] else "shot noise INCLUDED"
    header = f"Decoupled C_ell of the redshift fluctuations, {noise}; windows as in windows.txt."
    np.savetxt(
        folder / TABLE, np.column_stack(list(table.values())), "%.10g", header=f"{header}\n{' '.join(table)}"
    )
    covariances = {f"redshift_covariance_{name}.txt": matrix for name, matrix in found.covariances.items()}
    for name, matrix in covariances.items():
        np.savetxt(folder / name, matrix, header=f"Covariance of 'debiased' in {TABLE}; no Hartlap factor.")
    return [MAPS, TABLE, *covariances]
