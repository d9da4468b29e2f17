"""Gaussian and lognormal fields with given angular spectra, alone or correlated on one sky."""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import combinations

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats
from hybrid_mpi.sky.correlations import Pair, as_matrix, correlation_root, nearest_possible
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import Transforms

MAX_ITERATIONS = 30
TOLERANCE = 1e-4


def pixel_variance(spectrum: Floats) -> float:
    return float((2 * np.arange(len(spectrum)) + 1) @ spectrum) / (4 * np.pi)


class Legendre:
    """Between C_ℓ and the correlation function ξ(θ), on `nodes` Gauss-Legendre angles."""

    def __init__(self, nodes: int) -> None:
        self._weights = ducc0.misc.GL_weights(nodes, 1)
        # Rings of one pixel, since alm2leg's index type differs between versions of ducc0.
        self._axis = {
            "theta": ducc0.misc.GL_thetas(nodes),
            "phi0": np.zeros(nodes),
            "nphi": np.ones(nodes, np.uint64),
            "ringstart": np.arange(nodes, dtype=np.uint64),
            "mmax": 0,
            "spin": 0,
        }

    @staticmethod
    def _norm(lmax: int) -> Floats:
        return np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))

    def correlation(self, spectrum: Floats) -> Floats:
        lmax = len(spectrum) - 1
        alm = (spectrum * self._norm(lmax)).astype(complex)[None]
        return ducc0.sht.synthesis(alm=alm, lmax=lmax, **self._axis)[0]

    def spectrum(self, correlation: Floats, lmax: int) -> Floats:
        alm = ducc0.sht.adjoint_synthesis(map=(correlation * self._weights)[None], lmax=lmax, **self._axis)
        return alm[0].real / self._norm(lmax)


@cache
def _grid_correlation(nside: int, nodes: int) -> Floats:
    """The excess of HEALPix pixel pairs at each Gauss-Legendre angle over a uniform sky's.

    The grid's own spectrum has the same shape in ℓ/Nside at every Nside, so a small grid gives it.
    """
    small, reach = 16, 10
    transforms = Transforms(Footprint.full_sky(small), reach * small)
    power = transforms.power(transforms.analyse(np.ones(12 * small**2)))
    power[: 2 * small] = 0  # the monopole is the uniform sky
    modes = 2 * np.arange(reach * nside + 1) + 1
    cumulative = np.cumsum(modes[: len(power)] * power)
    stretched = np.interp(np.linspace(0, 1, len(modes)), np.linspace(0, 1, len(power)), cumulative)
    return Legendre(nodes).correlation(np.diff(stretched, prepend=0) / modes)


def lognormal_spectrum(gaussian: Floats, nside: int) -> tuple[Floats, Floats]:
    """The spectrum on the pixel grid of lognormal fields whose Gaussians have this one, and their 1 + ξ."""
    lmax = len(gaussian) - 1
    nodes = 3 * (lmax + 1)
    legendre = Legendre(nodes)
    ratio = np.exp(np.clip(legendre.correlation(gaussian), -50, 50))
    wide = legendre.spectrum(ratio - 1, 2 * lmax)
    achieved = wide[: lmax + 1].copy()
    wide[: lmax + 1] = 0
    achieved += legendre.spectrum(legendre.correlation(wide) * _grid_correlation(nside, nodes), lmax)
    return achieved, ratio


def gaussian_spectrum(
    spectrum: Floats, nside: int, limit: Floats | None = None, tolerance: float = TOLERANCE
) -> tuple[Floats, Floats]:
    """The spectrum of the Gaussian field behind a lognormal one, and the spectrum that it achieves.

    ξ_G = ln(1 + ξ) is the first guess. Newton steps then make up for two things: ξ_G has power above
    ℓ_max that cannot be synthesised, and the lognormal field has power there that the pixel grid
    aliases back (1–2% at 2·Nside). Negative Gaussian modes are clipped: there the spectrum is missed.
    A cross-spectrum is clipped to ±`limit` instead, the geometric mean of the two Gaussian spectra.
    """
    lmax = len(spectrum) - 1
    legendre = Legendre(3 * (lmax + 1))
    lowest, highest = (0, np.where(spectrum > 0, np.inf, 0)) if limit is None else (-limit, limit)
    ratio = np.maximum(1 + legendre.correlation(spectrum), 1e-3)
    proposal = legendre.spectrum(np.log(ratio), lmax)
    tried = []
    for _ in range(MAX_ITERATIONS):
        gaussian = np.clip(proposal, lowest, highest)
        achieved, ratio = lognormal_spectrum(gaussian, nside)
        # A mode that is already at its limit can go no further.
        stuck = np.where(achieved > spectrum, gaussian == lowest, gaussian == limit)
        excess = np.where(stuck, 0, achieved - spectrum)
        scale = np.abs(achieved) + (spectrum if limit is None else limit)
        miss = float(np.sqrt(np.mean((excess / (scale + 1e-300)) ** 2)))
        tried.append((miss, gaussian, achieved))
        if miss < tolerance or miss > 2 * tried[0][0]:
            break
        proposal = gaussian - legendre.spectrum(legendre.correlation(excess) / ratio, lmax)
    return min(tried, key=lambda attempt: attempt[0])[1:]


class GaussianField:
    """Draws a field on a footprint. `achieved` is the spectrum that the draws really have."""

    def __init__(self, transforms: Transforms, spectrum: Floats) -> None:
        self.transforms = transforms
        self.gaussian = self.achieved = spectrum
        self._amplitudes = transforms.amplitudes(spectrum)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.coloured(self.transforms.white_alm(rng))

    def coloured(self, white: Complexes) -> Floats:
        """The field that these unit deviates give. It spoils them."""
        return self.transforms.coloured(white, self._amplitudes)


class LognormalField(GaussianField):
    """Draws 1 + δ."""

    def __init__(self, transforms: Transforms, spectrum: Floats) -> None:
        gaussian, achieved = gaussian_spectrum(spectrum, transforms.footprint.nside)
        super().__init__(transforms, gaussian)
        self.achieved = achieved
        self._half_variance = pixel_variance(gaussian) / 2

    def coloured(self, white: Complexes) -> Floats:
        return np.exp(super().coloured(white) - self._half_variance)


class JointFields:
    """Each field keeps the auto-spectrum that it has alone. A pair that is not in `cross` is independent."""

    def __init__(self, fields: Mapping[str, GaussianField], cross: Mapping[Pair, Floats]) -> None:
        self._fields = fields
        self._names = names = sorted(fields)  # so that their order changes not even the rounding
        self._transforms = fields[names[0]].transforms
        nside = self._transforms.footprint.nside
        wanted = as_matrix(names, {(name, name): fields[name].gaussian for name in names} | dict(cross))
        # Between a lognormal field and a Gaussian one, the cross-spectrum is that of the Gaussians behind.
        lognormal = [i for i, name in enumerate(names) if isinstance(fields[name], LognormalField)]
        gaussian = wanted.copy()
        for i, j in combinations(lognormal, 2):
            if wanted[:, i, j].any():
                limit = np.sqrt(gaussian[:, i, i] * gaussian[:, j, j])
                gaussian[:, i, j] = gaussian[:, j, i] = gaussian_spectrum(wanted[:, i, j], nside, limit)[0]
        self._achieved = nearest_possible(gaussian)
        self._mixing = correlation_root(gaussian)
        for i, j in combinations(lognormal, 2):
            self._achieved[:, i, j] = lognormal_spectrum(self._achieved[:, i, j], nside)[0]

    def achieved(self, pair: Pair) -> Floats:
        """The spectrum that the draws really have."""
        if pair[0] == pair[1]:
            return self._fields[pair[0]].achieved
        i, j = sorted(map(self._names.index, pair))
        return self._achieved[:, i, j]

    def draw(self, rng_of: Callable[[str], np.random.Generator]) -> dict[str, Floats]:
        """Draw the correlated fields. `rng_of(name)` is that field's own stream."""
        transforms, names = self._transforms, self._names
        mixed = np.array([transforms.white_alm(rng_of(name)) for name in names])  # in the order `by_ell`
        for ell, mixing in enumerate(self._mixing):
            block = mixed.view(float)[:, ell * (ell + 1) : (ell + 1) * (ell + 2)]
            block[:] = mixing @ block
        maps, alm = {}, np.empty_like(mixed[0])
        for name, row in zip(names, mixed, strict=True):
            alm[transforms.by_ell] = row
            maps[name] = self._fields[name].coloured(alm)
        return maps
