"""CCL's spectra for the tracers of our theory, as an independent reference."""

from collections.abc import Mapping

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.sky.correlations import Pair, every_pair
from hybrid_mpi.sky.matter import LAST_SCATTERING, NEUTRINO_EV
from hybrid_mpi.sky.theory import NO_MAGNIFICATION, Galaxies


def ccl_spectra(
    shells: Mapping[str, Galaxies], lensing: str, cosmology: Cosmology, ell: Integers, limber_from: int
) -> dict[Pair, Floats]:
    """Every pair of the shells and the CMB's convergence. CCL takes Limber's approximation at high ℓ."""
    import pyccl

    neutrinos = cosmology.m_nu / NEUTRINO_EV / cosmology.h**2
    universe = pyccl.Cosmology(
        Omega_c=cosmology.omega_m - cosmology.omega_b - neutrinos,
        Omega_b=cosmology.omega_b,
        h=cosmology.h,
        n_s=cosmology.n_s,
        sigma8=cosmology.sigma8,
        m_nu=cosmology.m_nu,
        mass_split="single",
        matter_power_spectrum="camb" if cosmology.nonlinear else "linear",
        extra_parameters={"camb": {"halofit_version": "mead2020"}},
    )
    tracers = {
        name: pyccl.NumberCountsTracer(
            universe,
            has_rsd=cosmology.rsd,
            dndz=(own.z, own.nz),
            bias=(own.z, np.full_like(own.z, own.bias)),
            mag_bias=(
                own.z,
                np.full_like(own.z, NO_MAGNIFICATION if own.magnification is None else own.magnification),
            ),
        )
        for name, own in shells.items()
    }
    tracers[lensing] = pyccl.CMBLensingTracer(universe, z_source=LAST_SCATTERING, n_samples=1000)
    exact = {"l_limber": limber_from, "fkem_Nchi": 4000, "fkem_chi_min": 1.0}
    return {
        (a, b): pyccl.angular_cl(universe, tracers[a], tracers[b], ell, **exact)
        for a, b in every_pair(list(tracers))
    }
