"""Distances, growth and the matter's power spectrum, from CAMB."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError

K_COMPUTED, K_EXTRAPOLATED = 10.0, 1e3  # per Mpc
K_GROWTH = 0.05
PIVOT = 0.05
HUBBLE_DISTANCE = 2997.92458  # c/H₀ in Mpc/h
LAST_SCATTERING = 1090.0  # its redshift
NEUTRINO_EV = 93.14  # the mass that gives Ω h² = 1


@dataclass(frozen=True, eq=False)
class Matter:
    """The distances, growth and matter power of a cosmology.

    Lengths are in Mpc. The first five are tables along one axis.
    """

    z: Floats
    distance: Floats  # comoving
    hubble: Floats  # dz/dχ
    growth: Floats  # D, which is 1 today
    growth_rate: Floats  # f = dlnD/dlna
    primordial_amplitude: float
    n_s: float
    omega_m: float
    h: float
    _linear: Any
    _power: Any

    def linear_power(self, k: Floats) -> Floats:
        """The linear power spectrum today."""
        return _tabulated(self._linear, np.zeros(1), k, self.n_s)[0]

    def power(self, z: Floats, k: Floats) -> Floats:
        """The power spectrum as (z, k), non-linear if that was asked for."""
        return _tabulated(self._power, z, k, self.n_s)

    def potential_power(self, k: Floats) -> Floats:
        """The power of Φ = 3ζ/5, the primordial potential in terms of which f_NL is defined."""
        return 9 / 25 * 2 * np.pi**2 / k**3 * self.primordial_amplitude * (k / PIVOT) ** (self.n_s - 1)


def _tabulated(spline: Any, z: Floats, k: Floats, n_s: float) -> Floats:
    inside = np.clip(k, spline.kmin, spline.kmax)
    return np.exp(spline(z, np.log(inside))) * (k / inside) ** np.where(k < inside, n_s, -3)


@lru_cache(maxsize=4)
def solve_matter(
    z_max: float,
    *,
    h: float,
    omega_m: float,
    omega_b: float,
    n_s: float,
    sigma8: float,
    m_nu: float,
    w: float,
    nonlinear: bool,
) -> Matter:
    try:
        import camb
    except ImportError:
        raise InputError(
            "Spectra from redshift and bias need CAMB, which is not installed. Run `pip install camb` (it is "
            "the extra hybrid_mpi[theory]), or give each shell a spectrum in place of its bias."
        ) from None
    redshifts = np.expm1(np.linspace(np.log1p(z_max), 0, max(24, int(8 * np.log1p(z_max)))))
    try:
        parameters = camb.set_params(
            H0=100 * h,
            ombh2=omega_b * h**2,
            omch2=(omega_m - omega_b) * h**2 - m_nu / NEUTRINO_EV,
            mnu=m_nu,
            w=w,
            ns=n_s,
            As=2e-9,
            WantCls=False,
        )
        parameters.set_matter_power(redshifts, kmax=K_COMPUTED, nonlinear=nonlinear, silent=True)
        solved = camb.get_transfer_functions(parameters)
        solved.calc_power_spectra()
        amplitude = 2e-9 * (sigma8 / solved.get_sigma8_0()) ** 2
        solved.Params.InitPower.set_params(As=amplitude, ns=n_s, pivot_scalar=PIVOT)
        solved.calc_power_spectra()
        linear, power = (
            solved.get_matter_power_interpolator(
                kind, hubble_units=False, k_hunit=False, extrap_kmax=K_EXTRAPOLATED, silent=True
            )
            for kind in (False, nonlinear)
        )
    except (camb.CAMBError, ValueError) as error:
        raise InputError(f"cosmology: CAMB cannot solve it ({error}). Choose milder values.") from None
    z = np.expm1(np.linspace(0, np.log1p(z_max), 2000))
    log_growth = (linear(z, np.log(K_GROWTH))[:, 0] - linear(0, np.log(K_GROWTH))[0, 0]) / 2
    rate = -np.gradient(log_growth, np.log1p(z), edge_order=2)
    distance = solved.comoving_radial_distance(z)
    tables = z, distance, solved.h_of_z(z), np.exp(log_growth), rate
    return Matter(*tables, amplitude, n_s, omega_m, h, linear, power)
