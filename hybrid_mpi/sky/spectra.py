"""Pseudo-spectra of masked maps, their shot noise, and decoupled bandpowers."""

from functools import cached_property, lru_cache

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats, Integers, digest
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import POOL_THREADS, Transforms

FIRST_ELL = 2
DEFAULT_BAND_WIDTH = 10
GOOD_CONDITION = 30.0
WORST_CONDITION = 1e4
REMEMBERED = 4  # spectra


class PseudoSpectra:
    """C̃_ℓ of maps times the coverage, to 3·Nside − 1, after `iterations` Jacobi steps."""

    def __init__(self, transforms: Transforms, iterations: int = 0) -> None:
        self.transforms = transforms
        self.footprint = transforms.footprint
        self.iterations = iterations
        # A Jacobi residual does not vanish off the footprint.
        self._whole_sky = Transforms(Footprint.full_sky(self.footprint.nside)) if iterations else None
        self._recent: dict[str, Floats] = {}

    def alm(self, values: Floats) -> Complexes:
        """The a_ℓm of `values` times the coverage, with the mean left in."""
        masked = values * self.footprint.coverage
        alm = self.transforms.analyse(masked)
        if self._whole_sky is not None:
            full = self.footprint.expand(masked)
            for _ in range(self.iterations):
                alm += self._whole_sky.analyse(full - self._whole_sky.synthesise(alm))
        return alm

    def __call__(self, density: Floats, noise: Floats | None = None, alm: Complexes | None = None) -> Floats:
        """C̃_ℓ of `density` less its footprint mean, less the shot noise of per-pixel variance `noise`.

        Give its `contrast_alm` if you have it. Methods may reach the same map, so the last few are kept.
        """
        if (pseudo := self._recent.get(key := digest(density))) is None:
            pseudo = self.transforms.power(self.contrast_alm(density) if alm is None else alm)
            self._recent = dict([*self._recent.items(), (key, pseudo)][-REMEMBERED:])
        return pseudo - (0.0 if noise is None else self.shot_noise(noise))

    def contrast_alm(self, density: Floats) -> Complexes:
        return self.alm(self.footprint.centre(density))

    def shot_noise(self, noise: Floats) -> float:
        """The flat C̃_ℓ of independent pixels with variances `noise`."""
        footprint = self.footprint
        return footprint.pixel_area**2 / (4 * np.pi) * float(footprint.coverage**2 @ noise)

    def coupling(self, other: "PseudoSpectra | None" = None) -> Floats:
        """The matrix M of ⟨C̃_ℓ⟩ = Σ M_ℓℓ' C_ℓ' (Hivon et al. 2002), or that of the cross with `other`."""
        if other is None or other is self:
            mask_power = self._mask_power
        else:
            transforms, alm = self._mask_alm()
            mask_power = transforms.power(alm, other._mask_alm()[1])
        return _coupling(mask_power.tobytes(), self.footprint.lmax + 1)

    @cached_property
    def _mask_power(self) -> Floats:
        transforms, alm = self._mask_alm()
        return transforms.power(alm)

    def _mask_alm(self) -> tuple[Transforms, Complexes]:
        if self.iterations:
            return self.transforms, self.alm(np.ones(self.footprint.size))
        # For a plain pixel sum M is exact, aliasing included, given the mask to 2·ℓ_max.
        wide = Transforms(self.footprint, 2 * self.footprint.lmax)
        return wide, wide.analyse(self.footprint.coverage)


@lru_cache(maxsize=1)
def _coupling(mask_power: bytes, size: int) -> Floats:
    """The last is kept: a cleaning needs it three times, and at Nside 1024 it takes half a minute."""
    matrix = np.empty((1, size, size))
    power = np.frombuffer(mask_power)[None]
    ducc0.misc.experimental.coupling_matrix_rect(power, (0,), matrix, nthreads=POOL_THREADS)
    matrix *= 2 * np.arange(size) + 1
    matrix.flags.writeable = False
    return matrix[0]


def band_means(values: Floats, edges: Integers) -> Floats:
    """Means over `edges[b] <= ℓ < edges[b + 1]`, where ℓ is the first axis."""
    sums = np.add.reduceat(values[: edges[-1]], edges[:-1])
    return (sums.T / np.diff(edges)).T


class Bandpowers:
    """Decouples pseudo-spectra in the bands between `edges`, and reports those that end by `lmax`.

    `windows[b] @ C_ℓ` is what band b measures of a true spectrum.
    """

    def __init__(self, coupling: Floats, edges: Integers, lmax: int) -> None:
        binned = band_means(coupling, edges)
        square = np.add.reduceat(binned[:, : edges[-1]], edges[:-1], axis=1)
        reported = int(np.count_nonzero(edges[1:] <= lmax + 1))
        self.condition = float(np.linalg.cond(square))
        self.all_edges = edges
        self._decouple = np.linalg.pinv(square)[:reported]
        self.edges = edges[: reported + 1]
        self.windows = self._decouple @ binned

    @classmethod
    def regular(cls, coupling: Floats, lmax: int, width: int | None = None) -> "Bandpowers":
        """Bands of one width from ℓ = 2: by default 10, or as much more as a small footprint needs."""
        top = len(coupling)

        def with_width(width: int) -> "Bandpowers":
            return cls(coupling, np.append(np.arange(FIRST_ELL, top, width), top), lmax)

        widest = lmax + 1 - FIRST_ELL
        trial = min(width or DEFAULT_BAND_WIDTH, widest)
        bands = with_width(trial)
        while width is None and bands.condition > GOOD_CONDITION and trial < widest:
            trial = min(trial + max(trial // 4, 1), widest)
            bands = with_width(trial)
        if bands.condition > WORST_CONDITION:
            raise InputError(
                f"Bands of {trial} multipoles cannot be decoupled on this footprint (condition number "
                f"{bands.condition:.1e}). Raise or remove spectra.band_width, or raise sky.nside."
            )
        return bands

    @property
    def kernels(self) -> Floats:
        """(band, ℓ): the weight of each C̃_ℓ in a bandpower."""
        widths = np.diff(self.all_edges)
        return np.pad(np.repeat(self._decouple / widths, widths, axis=1), ((0, 0), (self.all_edges[0], 0)))

    def __call__(self, pseudo: Floats) -> Floats:
        return self._decouple @ band_means(pseudo, self.all_edges)
