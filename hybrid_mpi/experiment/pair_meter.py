"""The bandpowers of every pair of shells in one task."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats
from hybrid_mpi.experiment.stages import Cleaned, Observed
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.pairs import PairSpectra
from hybrid_mpi.sky.shared_noise import SharedNoise


class _Map(NamedTuple):
    alm: Complexes
    spectrum: Floats  # its own C̃_ℓ, as its shell reports it
    divisor: Floats  # what the galaxies, and so their noise, were divided by


class PairMeter:
    def __init__(
        self,
        pairs: PairSpectra,
        observed: Mapping[str, Observed],
        outside: Mapping[str, Floats],
        noise: SharedNoise | None,
    ) -> None:
        self._pairs, self._observed = pairs, observed
        self._outside = {name: pairs.spectra[name].contrast_alm(values) for name, values in outside.items()}
        self._covariances = {
            pair: self._noise_covariance(pair, noise) for pair in pairs.pairs if noise and pair in noise
        }

    def of_reference(self) -> Floats:
        return self._bandpowers(
            {
                name: _Map(own.ideal_alm, own.reference, own.contamination.multiplicative)
                for name, own in self._observed.items()
            }
        )

    @np.errstate(all="ignore")  # a diverging method is a result, which the flags report
    def of_cleaned(self, cleaned: Mapping[str, Cleaned]) -> Floats:
        return self._bandpowers(
            {
                name: _Map(
                    own.alm if own.unit == 1 else own.alm / own.unit,
                    own.spectrum,
                    own.correction.multiplicative * (own.observed.assumed_mean * own.unit),
                )
                for name, own in cleaned.items()
            }
        )

    def _bandpowers(self, maps: Mapping[str, _Map]) -> Floats:
        pairs = self._pairs
        pseudo = pairs.pseudo({name: own.alm for name, own in maps.items()} | self._outside)
        pseudo |= {(name, name): own.spectrum for name, own in maps.items()}
        for (a, b), covariance in self._covariances.items():
            ours, theirs = pairs.common((a, b))
            left = covariance / (maps[a].divisor[ours] * maps[b].divisor[theirs])
            pseudo[a, b] = pseudo[a, b] - pairs.shot_noise((a, b), left)
        return np.array([pairs.bandpowers[pair](pseudo[pair]) for pair in pairs.pairs])

    def _noise_covariance(self, pair: Pair, noise: SharedNoise) -> Floats:
        """Of the two observed densities, in each pixel that they have in common."""
        rates, units = [], []
        for name, common in zip(pair, self._pairs.common(pair), strict=True):
            own = self._observed[name]
            survey = own.instruments.survey
            units.append((survey.mean_count or 0) * survey.footprint.coverage[common])
            rates.append(units[-1] * np.maximum(own.contamination.applied_to(own.sky)[common], 0))
        return noise.covariance(pair, *rates) / (units[0] * units[1])
