"""The auto- and cross-spectra of several maps, each under its own mask, in one set of bands."""

from collections.abc import Mapping

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats, Integers, digest
from hybrid_mpi.sky.correlations import Pair, by_pair, every_pair
from hybrid_mpi.sky.spectra import WORST_CONDITION, Bandpowers, PseudoSpectra

LEAST_OVERLAP = 0.05  # of the smaller footprint; below this the coupling says little of the true spectrum


class PairSpectra:
    """The bands are `band_width` wide, or else as wide as the smallest footprint needs.

    Two maps whose masks overlap too little to be decoupled are `left_out` of the `pairs`.
    """

    def __init__(self, spectra: Mapping[str, PseudoSpectra], lmax: int, band_width: int | None) -> None:
        self.spectra = spectra
        masks = {name: digest(own.footprint.pixels, own.footprint.coverage) for name, own in spectra.items()}
        distinct = {masks[name]: own for name, own in spectra.items()}
        edges = max(
            (Bandpowers.regular(own.coupling(), lmax, band_width).all_edges for own in distinct.values()),
            key=lambda edges: edges[1],
        )
        self.bandpowers: dict[Pair, Bandpowers] = {}
        self.left_out: list[Pair] = []
        self._common: dict[Pair, tuple[Integers, Integers]] = {}
        known: dict[tuple[str, ...], Bandpowers] = {}
        for a, b in every_pair(list(spectra)):
            first, second = spectra[a].footprint, spectra[b].footprint
            key = tuple(sorted((masks[a], masks[b])))
            if key not in known:
                known[key] = Bandpowers(distinct[key[0]].coupling(distinct[key[1]]), edges, lmax)
            overlap = len(self.common((a, b))[0]) / min(first.size, second.size)
            if a == b or (overlap >= LEAST_OVERLAP and known[key].condition <= WORST_CONDITION):
                self.bandpowers[a, b] = known[key]
            else:
                self.left_out.append((a, b))
        self.pairs = list(self.bandpowers)
        self._common.clear()  # only shells that share galaxies need theirs again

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
