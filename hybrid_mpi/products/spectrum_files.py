"""Bandpowers with their windows and covariance, as text and as a SACC file."""

from pathlib import Path

import numpy as np
import sacc

from hybrid_mpi.analysis.observed.bandpowers import STAGES, MeasuredBandpowers
from hybrid_mpi.products.map_files import CREATOR

_TABLE, _WINDOWS, _SACC = "bandpowers.txt", "windows.txt", "bandpowers.sacc"
_COVARIANCES = {stage: f"covariance_{stage}.txt" for stage in STAGES}
SPECTRUM_FILES = (_TABLE, _WINDOWS, *_COVARIANCES.values(), _SACC)
_CONVENTION = "Decoupled C_ell of the density contrast, less shot noise. The pixel window is NOT divided out."


def write_bandpowers(folder: Path, bands: MeasuredBandpowers, mocks: int) -> None:
    columns = {"ell": bands.ell, "ell_min": bands.lower, "ell_max": bands.upper}
    for stage in STAGES:
        columns |= {stage: getattr(bands, stage), f"{stage}_error": bands.error(stage)}
        header = f"Covariance of '{stage}' in {_TABLE}, from {mocks} mocks; no Hartlap factor is applied."
        np.savetxt(folder / _COVARIANCES[stage], bands.covariance(stage), header=header)
    np.savetxt(
        folder / _TABLE,
        np.column_stack(list(columns.values())),
        fmt=["%g"] * 3 + ["%.10e"] * 2 * len(STAGES),
        header=f"{_CONVENTION}\ndebiased: after, corrected for over-cleaning.\n{' '.join(columns)}",
    )
    header = "A row a band, a column for each ell from 0: bandpowers = windows @ (pixwin**2 * C_ell)."
    np.savetxt(folder / _WINDOWS, bands.windows, fmt="%.10e", header=header)
    _as_sacc(bands, mocks).save_fits(str(folder / _SACC))


def _as_sacc(bands: MeasuredBandpowers, mocks: int) -> sacc.Sacc:
    """A tracer for each stage, since each is a map of its own."""
    data, ell = sacc.Sacc(), np.arange(bands.windows.shape[1])
    window = sacc.BandpowerWindow(ell, bands.windows.T)
    for stage in STAGES:
        data.add_tracer("Map", stage, quantity="galaxy_density", spin=0, ell=ell, beam=np.ones(len(ell)))
        data.add_ell_cl("galaxy_density_cl", stage, stage, bands.ell, getattr(bands, stage), window=window)
    data.add_covariance(bands.joint_covariance)
    data.metadata.update(creator=CREATOR, mocks=mocks, pixel_window="not divided out")
    return data
