"""Angular spectra of galaxy shells from their redshifts and biases, without Limber's approximation.

C_ℓ^ab = (2/π) ∫ k² dk Δ_ℓ^a Δ_ℓ^b, where, with W dχ = n(z) dz,
Δ_ℓ(k) = ∫ W dχ [b √P(k, z) j_ℓ(kχ) − f √P_lin(k, z) j_ℓ''(kχ) + 2 δ_c (b − p) f_NL √P_Φ(k) j_ℓ(kχ)].
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy  # loads each of its parts at first use
from numpy.polynomial import chebyshev

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky.correlations import Pair, by_pair
from hybrid_mpi.sky.matter import Matter, solve_matter

COLLAPSE = 1.686  # δ_c
POINTS = 2**15
NEAREST, FARTHEST = 1e-2, 1e6  # Mpc; far beyond any galaxy, because the transform is periodic in ln χ
LOCAL = 1.0  # Mpc; a window fades out within this, since its edge at χ = 0 would ring
LEAST_POINTS = 4  # across a shell
EVERY_ELL_TO, ELL_STEP = 12, 1.06
EPOCHS = 5  # √P(k, z)/D(z) is a polynomial through so many redshifts of a shell


@dataclass(frozen=True, eq=False)
class Galaxies:
    z: Floats
    nz: Floats
    bias: float


@dataclass(frozen=True, eq=False)
class Theory:
    """From ℓ = 0, with no pixel window. The monopole and dipole are zero."""

    spectra: dict[Pair, Floats]
    without_f_nl: dict[Pair, Floats]
    derivatives: dict[str, dict[Pair, Floats]]  # by "f_nl" and "bias_NAME", at f_NL = 0


def theory_spectra(
    shells: Mapping[str, Galaxies],
    lmax: int,
    *,
    f_nl: float,
    merger_bias: float,
    rsd: bool,
    **universe: float,
) -> Theory:
    """The keywords are the keys of [cosmology]."""
    z_max = float(np.ceil(max(galaxies.z[-1] for galaxies in shells.values())))
    grid = _Grid(solve_matter(z_max, **universe))
    kernels = [_Tracer(grid, name, galaxies) for name, galaxies in shells.items()]
    steps = np.log(max(lmax / EVERY_ELL_TO, 1)) / np.log(ELL_STEP)
    ells = np.unique(np.r_[2:EVERY_ELL_TO, np.rint(np.geomspace(EVERY_ELL_TO, lmax, int(steps) + 2))])
    products = []
    for ell in ells:
        terms = np.concatenate([kernel.terms(ell) for kernel in kernels])
        products.append((terms * grid.measure) @ terms.T)
    # Each shell has three terms: density, velocity and potential. Spectra are bilinear in their weights.
    between = _at_every_multipole(ells, np.array(products), lmax).reshape(lmax + 1, *(len(shells), 3) * 2)

    def paired(left: Floats, right: Floats) -> dict[Pair, Floats]:
        matrix = np.einsum("ai,laibj,bj->lab", left, between, right)
        return by_pair(list(shells), (matrix + matrix.transpose(0, 2, 1)) / 2)

    bias = np.array([galaxies.bias for galaxies in shells.values()])
    plain = np.outer(bias, [1, 0, 0]) + np.array([0, rsd, 0])
    response = np.outer(2 * COLLAPSE * (bias - merger_bias), [0, 0, 1])
    changes = {"f_nl": response}
    changes |= {
        f"bias_{name}": np.outer(own, [1, 0, 0]) for name, own in zip(shells, np.eye(len(bias)), strict=True)
    }
    full = plain + f_nl * response
    derivatives = {name: paired(plain, 2 * change) for name, change in changes.items()}
    return Theory(paired(full, full), paired(plain, plain), derivatives)


def _at_every_multipole(ells: Floats, products: Floats, lmax: int) -> Floats:
    """Splines through the logarithms of the diagonal, and through the correlation coefficients."""
    rms = np.sqrt(np.einsum("lii->li", products))
    wanted = np.log(np.arange(2, lmax + 1))
    log_rms, ratios = (
        scipy.interpolate.CubicSpline(np.log(ells), values)(wanted)
        for values in (np.log(rms), products / (rms[:, :, None] * rms[:, None]))
    )
    full = ratios * np.exp(log_rms[:, :, None] + log_rms[:, None])
    return np.concatenate([np.zeros_like(full[:2]), full])


class _Grid:
    """Distances and wavenumbers, evenly spaced in their logarithms, for FFTLog."""

    def __init__(self, matter: Matter) -> None:
        self.matter = matter
        self.distance = np.geomspace(NEAREST, FARTHEST, POINTS)
        self.step = np.log(FARTHEST / NEAREST) / (POINTS - 1)
        self.k = 1 / self.distance[::-1]
        self.measure = 2 / np.pi * self.k**3 * self.step
        self.z, self.hubble, self.growth, self.growth_rate = (
            np.interp(self.distance, matter.distance, values)
            for values in (matter.z, matter.hubble, matter.growth, matter.growth_rate)
        )
        self.linear = np.sqrt(matter.linear_power(self.k))
        self.potential = np.sqrt(matter.potential_power(self.k))

    def bessel(self, windows: Floats, ell: float) -> Floats:
        """∫ dχ window(χ) j_ℓ(kχ)."""
        transformed = scipy.fft.fht(windows / np.sqrt(self.distance), self.step, ell + 0.5)
        # Where j_ℓ has not yet risen for any galaxy there is only rounding, which √P_Φ would magnify.
        risen = self.k * self.matter.distance[-1] > ell / 50
        return np.where(risen, transformed * np.sqrt(np.pi / 2 / self.k**3), 0)


class _Tracer:
    def __init__(self, grid: _Grid, name: str, galaxies: Galaxies) -> None:
        self._grid, matter = grid, grid.matter
        inside = grid.distance < matter.distance[-1]
        window = np.interp(grid.z, galaxies.z, galaxies.nz, 0, 0) * grid.hubble * inside
        window *= -np.expm1(-((grid.distance / LOCAL) ** 3))
        if window.sum() ** 2 <= LEAST_POINTS * (window @ window):
            raise InputError(
                f"shells.{name}.redshift: is too narrow for the theory, which needs an rms of "
                f"{LEAST_POINTS * grid.step / (2 * np.sqrt(np.pi)):.2%} of the shell's distance. Widen it, "
                "or give a spectrum."
            )
        window /= window @ grid.distance * grid.step
        reach = grid.z[window > 0][[0, -1]]
        nodes = chebyshev.chebpts1(EPOCHS)
        epochs = reach.mean() + np.diff(reach) / 2 * nodes
        position = np.interp(grid.z, reach, [-1, 1])
        shares = chebyshev.chebval(position, chebyshev.chebfit(nodes, np.eye(EPOCHS), EPOCHS - 1))
        self._roots = (
            np.sqrt(matter.power(epochs, grid.k)) / np.interp(epochs, matter.z, matter.growth)[:, None]
        )
        self._velocity = window * grid.growth * grid.growth_rate
        self._windows = np.vstack([window * grid.growth * shares, self._velocity, window])

    def terms(self, ell: float) -> Floats:
        grid = self._grid
        *density, velocity, potential = grid.bessel(self._windows, ell)
        # −j_ℓ'' is a sum of j_ℓ and its second neighbours.
        below, above = (grid.bessel(self._velocity, ell + step) for step in (-2, 2))
        velocity = (
            (2 * ell**2 + 2 * ell - 1) / ((2 * ell - 1) * (2 * ell + 3)) * velocity
            - ell * (ell - 1) / ((2 * ell - 1) * (2 * ell + 1)) * below
            - (ell + 1) * (ell + 2) / ((2 * ell + 1) * (2 * ell + 3)) * above
        )
        return np.array(
            [(self._roots * density).sum(axis=0), grid.linear * velocity, grid.potential * potential]
        )
