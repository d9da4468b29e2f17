"""Auto- and cross-spectra of masked maps: pseudo-spectra, their shot noise, and decoupled bandpowers."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats, Integers, digest
from hybrid_mpi.common.console import tracked
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.sky.correlations import Pair, by_pair, every_pair
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import POOL_THREADS, Transforms

FIRST_ELL = 2
DEFAULT_BAND_WIDTH = 10
GOOD_CONDITION = 30.0
WORST_CONDITION = 1e4
REMEMBERED = 4  # spectra
Bands = int | Sequence[int] | None  # one width, or each band's edges; None leaves them to the footprint
BANDS_WITH_MEAN, ELL_WITH_MEAN = 6, 62  # a footprint's mean has next to no power beyond both
LEAST_OVERLAP = 0.05  # of the smaller footprint; below this the coupling says little of the true spectrum
FIRST_OCTAVE = 12
GAIN_MARGIN = 0.25
GAIN_SIGMAS = 4.0
FINEST_KEPT_MASK = 256  # its a_ℓm take three maps' room, so a finer one's are kept only to couple two masks

# The harmonics of each mask, for as long as a footprint has it. They stay out of what is sent to the workers.
_MASKS: WeakKeyDictionary[Footprint, dict[object, Complexes | Floats]] = WeakKeyDictionary()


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
        return self._analysed(values * self.footprint.coverage)

    def _analysed(self, masked: Floats) -> Complexes:
        alm = self.transforms.analyse(masked)
        if self._whole_sky is not None:
            full = self.footprint.expand(masked)
            for _ in range(self.iterations):
                alm += self._whole_sky.analyse(full - self._whole_sky.synthesise(alm))
        return alm

    def __call__(self, density: Floats, noise: Floats | None = None, alm: Complexes | None = None) -> Floats:
        """C̃_ℓ of `density` less its footprint mean, less the shot noise of per-pixel variance `noise`.

        Give its `contrast_alm` if you have it. Of the others the last few are kept, since maps recur.
        """
        pseudo = self._remembered(density) if alm is None else self.transforms.power(alm)
        return pseudo - (0.0 if noise is None else self.shot_noise(noise))

    def _remembered(self, density: Floats) -> Floats:
        if (pseudo := self._recent.get(key := digest(density))) is None:
            pseudo = self.transforms.power(self.contrast_alm(density))
            self._recent = dict([*self._recent.items(), (key, pseudo)][-REMEMBERED:])
        return pseudo

    def contrast_alm(self, density: Floats) -> Complexes:
        masked = self.footprint.centre(density)
        masked *= self.footprint.coverage
        return self._analysed(masked)

    def shot_noise(self, noise: Floats) -> float:
        """The flat C̃_ℓ of independent pixels with variances `noise`."""
        footprint = self.footprint
        return (
            footprint.pixel_area**2
            / (4 * np.pi)
            * float(np.einsum("p,p,p", footprint.coverage, footprint.coverage, noise))
        )

    def with_shot_noise(self, spectrum: Floats, mean_count: float | None) -> Floats:
        """`spectrum` plus the shot noise of so many galaxies a whole pixel; None is noise-free."""
        if mean_count is None:
            return spectrum
        footprint = self.footprint
        return spectrum + self.shot_noise(1 / (mean_count * footprint.coverage)) / footprint.power_fraction

    def coupling(self, other: "PseudoSpectra | None" = None) -> Floats:
        """The matrix M of ⟨C̃_ℓ⟩ = Σ M_ℓℓ' C_ℓ' (Hivon et al. 2002), or that of the cross with `other`."""
        if other is None or other is self:
            mask_power = self._mask_power
        else:
            mask_power = self._mask_transforms().power(self._whole_mask(), other._whole_mask())
        return _coupling(mask_power.tobytes(), self.footprint.lmax + 1)

    def mask_alm(self) -> Complexes:
        """The `alm` of a uniform map."""
        return self._kept(f"to {self.transforms.lmax}", lambda: self.alm(np.ones(self.footprint.size)))

    def mean_alm(self) -> Complexes:
        """The a_ℓm of the weights with which a map's mean is taken, which is a plain pixel sum."""
        return PseudoSpectra(self.transforms).mask_alm() / (4 * np.pi * self.footprint.f_sky)

    @cached_property
    def _mask_power(self) -> Floats:
        keep = self.footprint.nside <= FINEST_KEPT_MASK
        return self._kept("power", lambda: self._mask_transforms().power(self._whole_mask(keep)))

    def _mask_transforms(self) -> Transforms:
        """For a plain pixel sum M is exact, aliasing included, given the mask to 2·ℓ_max."""
        return self.transforms if self.iterations else Transforms(self.footprint, 2 * self.footprint.lmax)

    def _whole_mask(self, keep: bool = True) -> Complexes:
        if self.iterations:
            return self.mask_alm()
        analyse = partial(self._mask_transforms().analyse, self.footprint.coverage)
        return self._kept("whole", analyse) if keep else analyse()

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        footprint = self.footprint
        key = name, digest(footprint.pixels, footprint.coverage), footprint.nside, self.iterations
        found = next((known[key] for known in _MASKS.values() if key in known), None)
        _MASKS.setdefault(footprint, {})[key] = found = make() if found is None else found
        return found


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
    """Decouples pseudo-spectra in the bands between `edges`, and reports those within `lmin` to `lmax`.

    `windows[b] @ C_ℓ` is what band b measures of a true spectrum.
    """

    def __init__(self, coupling: Floats, edges: Integers, lmax: int, lmin: int = FIRST_ELL) -> None:
        binned = band_means(coupling, edges)
        square = np.add.reduceat(binned[:, : edges[-1]], edges[:-1], axis=1)
        first, end = np.count_nonzero(edges < lmin), np.count_nonzero(edges[1:] <= lmax + 1)
        self.condition = float(np.linalg.cond(square))
        self.all_edges = edges
        self._decouple = np.linalg.pinv(square)[first:end]
        self.edges = edges[first : end + 1]
        self.windows = self._decouple @ binned

    @classmethod
    def chosen(cls, coupling: Floats, lmax: int, bands: Bands) -> "Bandpowers":
        """Make the bands that the user chose: by their edges, by their width, or not at all."""
        if not isinstance(bands, Sequence):
            return cls.regular(coupling, lmax, bands)

        def filling(start: int, stop: int, width: int) -> Integers:
            count = max((stop - start) // max(width, DEFAULT_BAND_WIDTH), 1)
            return np.linspace(start, stop, count + 1).round().astype(int)

        # The mask couples all other multipoles into the user's bands, so they are decoupled too.
        below = filling(FIRST_ELL, bands[0], bands[1] - bands[0])
        above = filling(bands[-1], len(coupling), bands[-1] - bands[-2])
        made = cls(coupling, np.unique([*below, *bands, *above]), bands[-1] - 1, bands[0])
        if made.condition > WORST_CONDITION:
            raise InputError(
                f"spectra.band_edges: these bands cannot be decoupled on this footprint (condition number "
                f"{made.condition:.1e}). Widen the narrowest; without the key, they would be "
                f"{np.diff(cls.regular(coupling, lmax).all_edges)[0]} multipoles wide."
            )
        return made

    def for_coupling(self, coupling: Floats) -> "Bandpowers":
        """Make the same bands for other masks."""
        return Bandpowers(coupling, self.all_edges, self.edges[-1] - 1, self.edges[0])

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


def lost_to_means(first: PseudoSpectra, second: PseudoSpectra, bands: Bandpowers) -> Floats:
    """(band, ℓ): `(bands.windows − this) @ C_ℓ` is what the bands measure of the two maps' cross-spectrum.

    A band is a bilinear form of two maps. Taking the mean m from one takes away m times the form of a
    uniform map with the other. That is a weighted sum over the other's pixels, so C_ℓ gives its covariance
    with m.
    """
    meters, transforms = [first] if first is second else [first, second], first.transforms
    modes = 2 * np.arange(transforms.lmax + 1) + 1
    masks = [own.mask_alm() for own in meters]
    means = [own.mean_alm() for own in meters]
    lost = np.zeros_like(bands.windows)
    count = max(BANDS_WITH_MEAN, np.count_nonzero(bands.edges < ELL_WITH_MEAN))
    for row, kernel in zip(
        tracked(lost[:count], "Allowing for the measured mean"), bands.kernels, strict=False
    ):
        for own, mask, mean in zip(meters, masks[::-1], means[::-1], strict=True):
            weights = own.footprint.coverage * own.transforms.synthesise(
                mask * (kernel / modes)[transforms.ell]
            )
            row += 2 / len(meters) * modes * transforms.power(own.transforms.analyse(weights), mean)
        row -= kernel @ transforms.power(*masks) * modes * transforms.power(*means)
    return lost


class PairSpectra:
    """The spectra of every pair, in the chosen `bands`, or else in those that the smallest footprint needs.

    Two maps whose masks overlap too little to be decoupled are `left_out` of the `pairs`.
    """

    def __init__(self, spectra: Mapping[str, PseudoSpectra], lmax: int, bands: Bands) -> None:
        self.spectra = spectra
        masks = {name: digest(own.footprint.pixels, own.footprint.coverage) for name, own in spectra.items()}
        distinct = {masks[name]: own for name, own in spectra.items()}
        widest = max(
            (Bandpowers.chosen(own.coupling(), lmax, bands) for own in distinct.values()),
            key=lambda own: own.all_edges[1],
        )
        self.bandpowers: dict[Pair, Bandpowers] = {}
        self.left_out: list[Pair] = []
        self._common: dict[Pair, tuple[Integers, Integers]] = {}
        known: dict[tuple[str, ...], Bandpowers] = {}
        for a, b in every_pair(list(spectra)):
            first, second = spectra[a].footprint, spectra[b].footprint
            key = tuple(sorted((masks[a], masks[b])))
            if key not in known:
                known[key] = widest.for_coupling(distinct[key[0]].coupling(distinct[key[1]]))
            overlap = 1 if a == b else len(self.common((a, b))[0]) / min(first.size, second.size)
            if a == b or (overlap >= LEAST_OVERLAP and known[key].condition <= WORST_CONDITION):
                self.bandpowers[a, b] = known[key]
            else:
                self.left_out.append((a, b))
        self.pairs = list(self.bandpowers)
        self._common.clear()  # only shells that share galaxies need theirs again
        self._lost: dict[Bandpowers, Floats] = {}

    def lost_to_means(self, pair: Pair) -> Floats:
        """What the integral constraint takes from this pair's windows. Pairs with equal masks share it."""
        if (bands := self.bandpowers[pair]) not in self._lost:
            self._lost[bands] = lost_to_means(self.spectra[pair[0]], self.spectra[pair[1]], bands)
        return self._lost[bands]

    def common(self, pair: Pair) -> tuple[Integers, Integers]:
        """Where the pixels that both maps observe lie in the footprint of each."""
        if pair not in self._common:
            first, second = (self.spectra[name].footprint.pixels for name in pair)
            self._common[pair] = np.intersect1d(first, second, assume_unique=True, return_indices=True)[1:]
        return self._common[pair]

    def shot_noise(self, pair: Pair, covariance: Floats) -> float:
        """The flat C̃_ℓ of noise that has this `covariance` between the two maps, in each `common` pixel."""
        (first, second), (ours, theirs) = (self.spectra[name].footprint for name in pair), self.common(pair)
        weights = first.coverage[ours] * second.coverage[theirs]
        return first.pixel_area**2 / (4 * np.pi) * float(weights @ covariance)

    def pseudo(self, alm: Mapping[str, Complexes]) -> dict[Pair, Floats]:
        """C̃_ℓ of every pair, with its noise left in, from each map's `PseudoSpectra.alm`."""
        names = sorted(self.spectra)  # so that their order changes not even the rounding
        transforms = self.spectra[names[0]].transforms
        ells = np.arange(transforms.lmax + 1)
        stacked = np.empty((len(names), len(transforms.ell)), complex)
        for name, row in zip(names, stacked, strict=True):
            alm[name].take(transforms.by_ell, out=row, mode="clip")
        stacked[:, ells * (ells + 1) // 2] /= np.sqrt(2)  # each m > 0 stands for ±m
        blocks = np.split(stacked.view(float), (ells * (ells + 1))[1:], axis=1)
        matrix = np.array([block @ block.T for block in blocks]) / (ells + 0.5)[:, None, None]
        found = by_pair(names, matrix)
        return {(a, b): found[min(a, b), max(a, b)] for a, b in self.pairs}


def gained_power(before: Floats, after: Floats, shot_noise: float, f_sky: float) -> bool:
    """Whether a correction has made its map worse. It needs no truth, so it judges real maps and mocks alike.

    Taking contamination out lowers the power, unless it happens to cancel a part of the true structure.
    `before` and `after` are pseudo-spectra less shot noise, each over its map's own mean. They are compared
    in octaves, with room for that chance.
    """
    edges = np.array([FIRST_ELL, *(FIRST_OCTAVE * 2 ** np.arange(int(np.log2(len(before) / FIRST_OCTAVE))))])
    modes = 2 * np.arange(len(before)) + 1.0
    old, new, count = (np.add.reduceat(modes * values, edges) for values in (before, after, 1.0))
    room = GAIN_MARGIN + GAIN_SIGMAS * np.sqrt(2 / (f_sky * count))
    return bool((new - old > room * (old + shot_noise * count)).any())
