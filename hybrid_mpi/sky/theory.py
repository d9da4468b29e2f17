"""Angular spectra of galaxy shells and of CMB lensing, without Limber's approximation.

C_ℓ^ab = (2/π) ∫ k² dk Δ_ℓ^a Δ_ℓ^b. With W dχ = n(z) dz, a shell's Δ_ℓ(k) is a weighted sum of four terms:

    term       weight               integral
    density    b                    ∫ W dχ √P(k, z) j_ℓ(kχ)
    velocity   1                    −∫ W dχ f √P_lin(k, z) j_ℓ''(kχ)
    potential  2 δ_c (b − p) f_NL   ∫ W dχ √P_Φ(k) j_ℓ(kχ)
    lensing    5s − 2               ℓ(ℓ + 1) ∫ q dχ √P(k, z) j_ℓ(kχ)/(kχ)²

Here q = (3/2) Ω_m H₀² (1 + z) χ ∫ W(χ') dχ' (1 − χ/χ'), over the sources behind χ. The CMB's convergence is
the last term alone, with weight 1 and every source at last scattering.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads each of its parts at first use
from numpy.polynomial import chebyshev

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky.correlations import Pair, by_pair
from hybrid_mpi.sky.matter import HUBBLE_DISTANCE, LAST_SCATTERING, Matter, solve_matter

COLLAPSE = 1.686  # δ_c
POINTS = 2**15
NEAREST, FARTHEST = 1e-2, 1e6  # Mpc; far beyond any galaxy, because the transform is periodic in ln χ
LOCAL = 1.0  # Mpc; a window fades out within this, since its edge at χ = 0 would ring
LEAST_POINTS = 4  # across a shell
EVERY_ELL_TO, ELL_STEP = 12, 1.06
EPOCHS = 5  # √P(k, z)/D(z) is a polynomial through so many redshifts of a shell
LENSING_EPOCHS = 8  # and through so many scale factors of a line of sight
TERMS = DENSITY, VELOCITY, POTENTIAL, LENSING = range(4)
NO_MAGNIFICATION = 0.4  # at this slope, lensing brightens as many galaxies into a sample as it spreads out


@dataclass(frozen=True, eq=False)
class Galaxies:
    """A galaxy sample, as the theory needs it.

    `magnification` is the slope s = dlog₁₀N(<m)/dm of the number counts.
    """

    z: Floats
    nz: Floats
    bias: float
    magnification: float | None = None


@dataclass(frozen=True, eq=False)
class Theory:
    """Theory spectra from ℓ = 0, with no pixel window. The monopole and dipole are zero."""

    spectra: dict[Pair, Floats]
    without_f_nl: dict[Pair, Floats]
    derivatives: dict[str, dict[Pair, Floats]]  # by "f_nl", "bias_NAME" and "amplitude_NAME", at f_NL = 0


class TermSpectra:
    """The spectra between every two terms, in which any biases and f_NL need no further integral.

    The tracers are the `shells`, and then maps of the CMB's convergence with the names in `lensing`. The
    keywords are the keys of [cosmology]. `products` has the axes (ℓ, tracer, term, tracer, term).
    """

    def __init__(
        self,
        shells: Mapping[str, Galaxies],
        lmax: int,
        lensing: Sequence[str] = (),
        *,
        f_nl: float,
        merger_bias: float,
        rsd: bool,
        **universe: float,
    ) -> None:
        self.shells, self.names, self.f_nl = list(shells), [*shells, *lensing], f_nl
        self.bias = np.array([galaxies.bias for galaxies in shells.values()])
        self._merger_bias = merger_bias
        self._fixed = np.zeros((len(self.names), len(TERMS)))
        self._fixed[: len(shells), VELOCITY] = rsd
        self._fixed[:, LENSING] = [*map(_magnification, shells.values()), *[1.0] * len(lensing)]
        z_max = LAST_SCATTERING if lensing else float(np.ceil(max(own.z[-1] for own in shells.values())))
        self.matter = solve_matter(z_max, **universe)
        grid = _Grid(self.matter)
        self.products = _term_products(grid, shells, len(lensing), max(lmax, EVERY_ELL_TO))[: lmax + 1]

    def weights(self, bias: Floats, f_nl: Floats | float) -> Floats:
        """The terms' weights as (…, tracer, term), for biases (…, shell) and f_NL (…)."""
        weights = np.tile(self._fixed, (*bias.shape[:-1], 1, 1))
        of_shells = weights[..., : len(self.shells), :]
        of_shells[..., DENSITY] = bias
        of_shells[..., POTENTIAL] = 2 * COLLAPSE * (bias - self._merger_bias) * np.expand_dims(f_nl, -1)
        return weights

    def spectra(self, left: Floats, right: Floats | None = None) -> Floats:
        """(ℓ, tracer, tracer) for the weights `left`, or their symmetric product with those in `right`."""
        matrix = np.einsum("ai,laibj,bj->lab", left, self.products, left if right is None else right)
        return (matrix + matrix.transpose(0, 2, 1)) / 2

    def matching_bias(self, spectra: Floats) -> Floats:
        """The biases at which the shells have the variance of these `spectra`, (ℓ, shell), from ℓ = 2 on."""
        trials = np.geomspace(0.05, 20, 200)
        weights = self.weights(np.outer(trials, np.ones(len(self.shells))), self.f_nl)
        modes = (2 * np.arange(len(spectra)) + 1.0) * (np.arange(len(spectra)) > 1)
        summed = np.tensordot(modes, self.products[: len(spectra)], 1)
        variances = np.einsum("tai,aiaj,taj->at", weights, summed, weights)
        return np.array(
            [np.interp(x, own, trials) for x, own in zip(modes @ spectra, variances, strict=False)]
        )

    def theory(self, bias: Floats | None = None) -> Theory:
        """Compute the spectra at the shells' own biases, unless others are given."""
        bias = self.bias if bias is None else bias
        plain = self.weights(bias, 0.0)
        changed = {"f_nl": self.weights(bias, 1.0)} | {
            f"bias_{name}": self.weights(bias + step, 0.0)
            for name, step in zip(self.shells, np.eye(len(bias)), strict=True)
        }
        for place, name in enumerate(self.names[len(bias) :], len(bias)):
            changed[f"amplitude_{name}"] = plain * (1 + (np.arange(len(plain)) == place))[:, None]
        return Theory(
            by_pair(self.names, self.spectra(self.weights(bias, self.f_nl))),
            by_pair(self.names, self.spectra(plain)),
            {name: by_pair(self.names, self.spectra(plain, 2 * (x - plain))) for name, x in changed.items()},
        )


def theory_spectra(
    shells: Mapping[str, Galaxies], lmax: int, lensing: Sequence[str] = (), **cosmology: Any
) -> Theory:
    """The arguments are those of `TermSpectra`."""
    return TermSpectra(shells, lmax, lensing, **cosmology).theory()


def _magnification(galaxies: Galaxies) -> float:
    return 0.0 if galaxies.magnification is None else 5 * (galaxies.magnification - NO_MAGNIFICATION)


def _term_products(grid: "_Grid", shells: Mapping[str, Galaxies], lensing_maps: int, lmax: int) -> Floats:
    """Terms that a tracer lacks are left at zero."""
    kernels: list[_Counts | _Lensing] = []
    places = []
    for tracer, (name, galaxies) in enumerate(shells.items()):
        kernels.append(counts := _Counts(grid, name, galaxies))
        places += [(tracer, term) for term in (DENSITY, VELOCITY, POTENTIAL)]
        if _magnification(galaxies):
            kernels.append(_Lensing(grid, counts.lensing_efficiency()))
            places.append((tracer, LENSING))
    for tracer in range(len(shells), len(shells) + lensing_maps):
        kernels.append(_Lensing(grid, np.maximum(1 - grid.distance / grid.matter.distance[-1], 0)))
        places.append((tracer, LENSING))

    steps = np.log(max(lmax / EVERY_ELL_TO, 1)) / np.log(ELL_STEP)
    ells = np.unique(np.r_[2:EVERY_ELL_TO, np.rint(np.geomspace(EVERY_ELL_TO, lmax, int(steps) + 2))])
    sampled = []
    for ell in ells:
        terms = np.vstack([kernel.terms(ell) for kernel in kernels])
        sampled.append((terms * grid.measure) @ terms.T)
    products = np.zeros((lmax + 1, *(len(shells) + lensing_maps, len(TERMS)) * 2))
    tracers, kinds = np.transpose(places)
    products[:, tracers[:, None], kinds[:, None], tracers, kinds] = _at_every_multipole(
        ells, np.array(sampled), lmax
    )
    return products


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
        self.fade = -np.expm1(-((self.distance / LOCAL) ** 3))
        self.linear = np.sqrt(matter.linear_power(self.k))
        self.potential = np.sqrt(matter.potential_power(self.k))

    def bessel(self, windows: Floats, ell: float, tilt: float = 0.0) -> Floats:
        """∫ dχ window(χ) j_ℓ(kχ). Its rounding errors go as k^−`tilt`."""
        transformed = scipy.fft.fht(windows / np.sqrt(self.distance), self.step, ell + 0.5, bias=tilt)
        # Where j_ℓ has not yet risen for any galaxy there is only rounding, which √P_Φ would magnify.
        risen = self.k * self.matter.distance[-1] > ell / 50
        return np.where(risen, transformed * np.sqrt(np.pi / 2 / self.k**3), 0)

    def power_roots(self, time: Floats, where: Booleans, epochs: int) -> tuple[Floats, Floats]:
        """√P(k, z) as a sum of products of a function of k and one of χ, with a row for each.

        √P/D is taken to be a polynomial in `time`, which rises with χ, across the distances `where`.
        """
        reach, nodes = time[where][[0, -1]], chebyshev.chebpts1(epochs)
        z = np.interp(reach.mean() + np.diff(reach) / 2 * nodes, time, self.z)
        position = np.interp(time, reach, [-1, 1])
        shares = chebyshev.chebval(position, chebyshev.chebfit(nodes, np.eye(epochs), epochs - 1))
        growth = np.interp(z, self.matter.z, self.matter.growth)
        return np.sqrt(self.matter.power(z, self.k)) / growth[:, None], self.growth * shares


class _Counts:
    """The density, velocity and potential terms of a shell."""

    def __init__(self, grid: _Grid, name: str, galaxies: Galaxies) -> None:
        self._grid, matter = grid, grid.matter
        inside = grid.distance < matter.distance[-1]
        window = np.interp(grid.z, galaxies.z, galaxies.nz, 0, 0) * grid.hubble * inside
        window *= grid.fade
        if window.sum() ** 2 <= LEAST_POINTS * (window @ window):
            raise InputError(
                f"shells.{name}.redshift: is too narrow for the theory, which needs an rms of "
                f"{LEAST_POINTS * grid.step / (2 * np.sqrt(np.pi)):.2%} of the shell's distance. Widen it, "
                "or give a spectrum."
            )
        window /= window @ grid.distance * grid.step
        self._roots, shares = grid.power_roots(grid.z, window > 0, EPOCHS)
        self._velocity = window * grid.growth * grid.growth_rate
        self._windows = np.vstack([window * shares, self._velocity, window])

    def lensing_efficiency(self) -> Floats:
        """∫ W(χ') dχ' (1 − χ/χ') over the galaxies behind each χ."""
        grid, window = self._grid, self._windows[-1]
        galaxies, inverse_distance = (np.cumsum(x[::-1])[::-1] for x in (window * grid.distance, window))
        return (galaxies - grid.distance * inverse_distance) * grid.step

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


class _Lensing:
    """The convergence of sources with this lensing `efficiency`."""

    def __init__(self, grid: _Grid, efficiency: Floats) -> None:
        self._grid = grid
        poisson = 1.5 * grid.matter.omega_m * (grid.matter.h / HUBBLE_DISTANCE) ** 2
        window = poisson * (1 + grid.z) * efficiency / grid.distance * grid.fade
        self._roots, shares = grid.power_roots(-1 / (1 + grid.z), efficiency > 0, LENSING_EPOCHS)
        self._windows = window * shares

    def terms(self, ell: float) -> Floats:
        grid = self._grid
        integrals = grid.bessel(self._windows, ell, tilt=-2)  # or the division by k² would magnify rounding
        return ell * (ell + 1) / grid.k**2 * (self._roots * integrals).sum(axis=0)
