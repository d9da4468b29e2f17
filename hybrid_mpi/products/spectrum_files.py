"""One map's bandpowers and w(θ), with their windows and covariances: as text, and the bandpowers as SACC."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sacc

from hybrid_mpi.analysis.observed.bandpowers import MeasuredBandpowers
from hybrid_mpi.analysis.observed.correlation import MeasuredCorrelation
from hybrid_mpi.analysis.observed.estimates import STAGES, Estimates
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.products.map_files import CREATOR
from hybrid_mpi.sky.pixel_window import pixel_window

_BANDS, _BINS, _SACC = "bandpowers.txt", "correlation.txt", "bandpowers.sacc"
_PREFIXES = {_BANDS: "", _BINS: "correlation_"}
_BESIDE = ("windows.txt", *(f"covariance_{stage}.txt" for stage in STAGES))
SPECTRUM_FILES = (*_PREFIXES, *(prefix + name for prefix in _PREFIXES.values() for name in _BESIDE), _SACC)


def write_bandpowers(folder: Path, bands: MeasuredBandpowers, mocks: int) -> None:
    meaning = "Decoupled C_ell of the density contrast, less shot noise. The pixel window is NOT divided out."
    labels: dict[str, Any] = {"ell": bands.ell, "ell_min": bands.lower, "ell_max": bands.upper}
    _write_table(folder / _BANDS, meaning, labels, bands, {}, mocks)
    header = "A row a band, a column for each ell from 0: bandpowers = windows @ (pixwin**2 * C_ell)."
    np.savetxt(folder / _BESIDE[0], bands.windows, fmt="%.10e", header=header)
    _as_sacc(bands, mocks).save_fits(str(folder / _SACC))


def write_correlation(folder: Path, bins: MeasuredCorrelation, mocks: int) -> None:
    meaning = (
        "w(theta) of the pixels' density contrast about the map's mean; theta is in degrees.\n"
        "The integral constraint is NOT added back: subtract it from a model."
    )
    labels = {"theta": bins.theta, "theta_min": bins.lower, "theta_max": bins.upper}
    _write_table(
        folder / _BINS, meaning, labels, bins, {"integral_constraint": bins.integral_constraint}, mocks
    )
    header = (
        "A row a bin, a column for each ell from 0: w = windows @ (pixwin**2 * C_ell) - integral_constraint."
    )
    np.savetxt(folder / (_PREFIXES[_BINS] + _BESIDE[0]), bins.windows, fmt="%.10e", header=header)


def _write_table(
    path: Path,
    meaning: str,
    labels: Mapping[str, Floats],
    found: Estimates,
    last: Mapping[str, Floats],
    mocks: int,
) -> None:
    """With a file beside it for each stage's covariance."""
    columns = dict(labels)
    for stage, name in zip(STAGES, _BESIDE[1:], strict=True):
        columns |= {stage: getattr(found, stage), f"{stage}_error": found.error(stage)}
        header = f"Covariance of '{stage}' in {path.name}, from {mocks} mocks; no Hartlap factor is applied."
        np.savetxt(path.with_name(_PREFIXES[path.name] + name), found.covariance(stage), header=header)
    columns |= last
    np.savetxt(
        path,
        np.column_stack(list(columns.values())),
        fmt=["%g"] * len(labels) + ["%.10e"] * (len(columns) - len(labels)),
        header=f"{meaning}\ndebiased: after, corrected for over-cleaning.\n{' '.join(columns)}",
    )


def _as_sacc(bands: MeasuredBandpowers, mocks: int) -> sacc.Sacc:
    """A tracer for each stage, since each is a map of its own. Its beam is the pixel window."""
    data, ell = sacc.Sacc(), np.arange(bands.windows.shape[1])
    window = sacc.BandpowerWindow(ell, bands.windows.T)
    beam = pixel_window(len(ell) // 3)
    for stage in STAGES:
        data.add_tracer("Map", stage, quantity="galaxy_density", spin=0, ell=ell, beam=beam)
        data.add_ell_cl("galaxy_density_cl", stage, stage, bands.ell, getattr(bands, stage), window=window)
    data.add_covariance(bands.joint_covariance)
    data.metadata.update(creator=CREATOR, mocks=mocks, pixel_window="not divided out")
    return data
