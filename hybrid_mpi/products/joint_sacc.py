"""spectra.sacc: every pair's debiased bandpowers, in the form that a likelihood such as Firecrown takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sacc

from hybrid_mpi.analysis.joint.spectra import JointSpectra
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.products.map_files import CREATOR
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.spectra import FIRST_ELL

GALAXIES = "galaxy_density"
# By the quantity that is crossed with a shell. Its tracer comes first, as in the name.
_DATA_TYPES = {
    GALAXIES: "galaxy_density_cl",
    "cmb_convergence": "cmbGalaxy_convergenceDensity_cl",
    "cmb_temperature": "cmbGalaxy_temperatureDensity_cl",
    "galaxy_convergence": "galaxy_convergenceDensity_cl",
    "generic": "cl_00",
}


@dataclass(frozen=True, eq=False)
class Tracer:
    quantity: str = GALAXIES
    redshifts: tuple[Floats, Floats] | None = None  # z and n(z)
    has_pixel_window: bool = True


def sacc_name(name: str) -> str:
    """FITS holds only ASCII, and drops the spaces at a name's ends."""
    return name.strip().encode("ascii", "backslashreplace").decode()


def write_joint_sacc(path: Path, spectra: JointSpectra, tracers: Mapping[str, Tracer], nside: int) -> None:
    """A window takes the sky's C_ℓ, without a pixel window, and sums to 1: Firecrown would make it so."""
    data, smoothing = sacc.Sacc(), pixel_window(nside)
    ell, centres = np.arange(len(smoothing)), (spectra.lower + spectra.upper) / 2
    for name, tracer in tracers.items():
        if tracer.redshifts is None:
            data.add_tracer(
                "Map", sacc_name(name), quantity=tracer.quantity, spin=0, ell=ell, beam=np.ones(len(ell))
            )
        else:
            z, nz = tracer.redshifts
            data.add_tracer("NZ", sacc_name(name), quantity=tracer.quantity, z=z, nz=nz)
    sums, debiased = [], spectra.values["debiased"] + spectra.noise_lost
    for (a, b), windows, values in zip(spectra.pairs, spectra.windows, debiased, strict=True):
        weights = windows * (ell >= FIRST_ELL) * smoothing ** sum(tracers[x].has_pixel_window for x in (a, b))
        sums.append(weights.sum(axis=1))
        data.add_ell_cl(
            _DATA_TYPES[tracers[b].quantity],
            *map(sacc_name, (a, b) if tracers[b].quantity == GALAXIES else (b, a)),
            centres,
            values / sums[-1],
            window=sacc.BandpowerWindow(ell, weights.T / sums[-1]),
        )
    data.add_covariance(spectra.covariance / np.outer(sums, sums))
    data.metadata.update(creator=CREATOR, mocks=spectra.mocks, nside=nside, pixel_window="divided out")
    data.save_fits(str(path))
