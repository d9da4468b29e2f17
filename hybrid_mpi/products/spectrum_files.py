"""Bandpowers and w(θ) with their windows and covariances, as text and as SACC."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sacc

from hybrid_mpi.analysis.inference.inputs import GALAXIES, LENSING
from hybrid_mpi.cleaning.redshifts import RedshiftFluctuations
from hybrid_mpi.cleaning.spectra import (
    STAGES,
    Estimates,
    MeasuredBandpowers,
    MeasuredCorrelation,
    MeasuredSpectra,
)
from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.products.fits_tables import CREATOR
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.spectra import FIRST_ELL

SPECTRA, _GALAXY_SPECTRA, _REDSHIFTS = "spectra.sacc", "galaxy_spectra.sacc", "redshift_bandpowers.txt"
_BANDS, _BINS, _SACC = "bandpowers.txt", "correlation.txt", "bandpowers.sacc"
_PREFIXES = {_BANDS: "", _BINS: "correlation_"}
_BESIDE = ("windows.txt", *(f"covariance_{stage}.txt" for stage in STAGES))
SPECTRUM_FILES = (
    *_PREFIXES,
    *(prefix + name for prefix in _PREFIXES.values() for name in _BESIDE),
    _SACC,
    SPECTRA,
)
# By the quantity that is crossed with a shell. Its tracer comes first, as in the name.
_DATA_TYPES = {
    GALAXIES: "galaxy_density_cl",
    LENSING: "cmbGalaxy_convergenceDensity_cl",
    "cmb_temperature": "cmbGalaxy_temperatureDensity_cl",
    "galaxy_convergence": "galaxy_convergenceDensity_cl",
    "generic": "cl_00",
}


def sacc_name(name: str) -> str:
    """FITS holds only ASCII, and drops the spaces at a name's ends."""
    return name.strip().encode("ascii", "backslashreplace").decode()


def write_spectra(folder: Path, groups: Sequence[MeasuredSpectra], surveys: Surveys) -> None:
    """Write spectra.sacc: the debiased bandpowers, in the form that a likelihood such as Firecrown takes.

    A window takes the sky's C_ℓ, without a pixel window, and sums to 1, since Firecrown would make it so.
    """
    data, smoothing = sacc.Sacc(), pixel_window(surveys.config.sky.nside)
    ell, outside, names = np.arange(len(smoothing)), surveys.outside, dict[str, str]()
    redshifts = {shell.name: shell.redshifts for shell in surveys.shells} | dict.fromkeys(outside)
    for name in filter(
        {name for group in groups for pair in group.pairs for name in pair}.__contains__, redshifts
    ):
        names[name] = sacc_name(name)
        while names[name] in data.tracers:  # the names of shells that are measured apart may differ in spaces
            names[name] += "_"
        quantity = outside[name].quantity if name in outside else GALAXIES
        if distribution := redshifts[name]:
            data.add_tracer("NZ", names[name], quantity=quantity, z=distribution[0], nz=distribution[1])
        else:
            data.add_tracer("Map", names[name], quantity=quantity, spin=0, ell=ell, beam=np.ones(len(ell)))
    blocks = []
    for group in groups:
        sums = []
        for (a, b), bands in group.pairs.items():
            other = outside.get(b)
            weights = (
                bands.windows * (ell >= FIRST_ELL) * smoothing ** (1 + other.has_pixel_window if other else 2)
            )
            sums.append(weights.sum(axis=1))
            data.add_ell_cl(
                _DATA_TYPES[other.quantity if other else GALAXIES],
                *(names[name] for name in ((b, a) if other else (a, b))),
                bands.ell,
                bands.debiased / sums[-1],
                window=sacc.BandpowerWindow(ell, weights.T / sums[-1]),
            )
            points = data.data[-len(bands.ell) :]
            for point, transfer, pivot in zip(points, bands.transfer, bands.pivot / sums[-1], strict=True):
                point.tags |= {"transfer": transfer, "pivot": pivot}
        blocks.append(group.covariance / np.outer(sums, sums))
    data.add_covariance(blocks if len(blocks) > 1 else blocks[0])
    mocks = min(group.mocks for group in groups)
    data.metadata.update(creator=CREATOR, mocks=mocks, nside=len(ell) // 3, pixel_window="divided out")
    data.save_fits(str(folder / SPECTRA))


def write_galaxy_spectra(folder: Path) -> list[str]:
    """Copy spectra.sacc's pairs of tracers that have an n(z), if it has others too. Returns the files' names.

    Firecrown refuses a whole file for one tracer without an n(z), such as a lensing map.
    """
    data = sacc.Sacc.load_fits(str(folder / SPECTRA))
    galaxies = [name for name, tracer in data.tracers.items() if tracer.tracer_type == "NZ"]
    if len(galaxies) in (0, len(data.tracers)):
        return []
    data.add_covariance(data.covariance.dense, overwrite=True)  # sacc cannot write a block that was emptied
    data.keep_tracers(galaxies)
    data.save_fits(str(folder / _GALAXY_SPECTRA))
    return [_GALAXY_SPECTRA]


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


def write_redshift_spectra(folder: Path, found: RedshiftFluctuations, bands: MeasuredBandpowers) -> list[str]:
    """Returns the files' names."""
    table: dict[str, Any] = {"ell_min": bands.lower, "ell_max": bands.upper}
    table |= {
        f"{name}_{key}": x for name, own in found.estimates.items() for key, x in own.bandpowers.items()
    }
    noise = "less shot noise" if found.shot_noise_removed else "shot noise INCLUDED"
    header = f"Decoupled C_ell of the redshift fluctuations, {noise}; windows as in windows.txt."
    header += f"\n{' '.join(table)}"
    np.savetxt(folder / _REDSHIFTS, np.column_stack(list(table.values())), "%.10g", header=header)
    covariances = {f"redshift_covariance_{name}.txt": own.covariance for name, own in found.estimates.items()}
    for name, matrix in covariances.items():
        np.savetxt(
            folder / name, matrix, header=f"Covariance of 'debiased' in {_REDSHIFTS}; no Hartlap factor."
        )
    return [_REDSHIFTS, *covariances]


def _write_table(
    path: Path,
    meaning: str,
    labels: Mapping[str, Floats],
    found: Estimates,
    last: Mapping[str, Floats],
    mocks: int,
) -> None:
    """Write a table of estimates, and beside it a file for each stage's covariance."""
    columns = dict(labels)
    for stage, name in zip(STAGES, _BESIDE[1:], strict=True):
        columns |= {stage: getattr(found, stage), f"{stage}_error": found.error(stage)}
        header = f"Covariance of '{stage}' in {path.name}, from {mocks} mocks; it needs no Hartlap factor."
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
