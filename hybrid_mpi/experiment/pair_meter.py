"""The bandpowers of every pair of shells in one task."""

from collections.abc import Mapping
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.stages import Cleaned, Observed
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.lognormal import JointFields
from hybrid_mpi.sky.removal import Removal, cross_bias
from hybrid_mpi.sky.shared_galaxies import SharedNoise
from hybrid_mpi.sky.spectra import PairSpectra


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
                name: _Map(own.ideal_alm, own.reference, own.contamination.multiplicative * own.left_out)
                for name, own in self._observed.items()
            },
            {},
        )

    @np.errstate(all="ignore")  # a diverging method is a result, which the flags report
    def of_cleaned(self, cleaned: Mapping[str, Cleaned], biases: Mapping[Pair, Floats]) -> Floats:
        """Measure the pairs' spectra after one method's cleaning.

        `biases` are those that the method states for the C̃_ℓ of cross-spectra.
        """
        units = {name: own.unit for name, own in cleaned.items()}
        return self._bandpowers(
            {
                name: _Map(
                    own.alm if own.unit == 1 else own.alm / own.unit,
                    own.spectrum,
                    own.correction.multiplicative * (own.observed.assumed_mean * own.unit * own.left_out),
                )
                for name, own in cleaned.items()
            },
            {(a, b): bias / (units[a] * units.get(b, 1)) for (a, b), bias in biases.items()},
        )

    def _bandpowers(self, maps: Mapping[str, _Map], biases: Mapping[Pair, Floats]) -> Floats:
        pairs = self._pairs
        pseudo = pairs.pseudo({name: own.alm for name, own in maps.items()} | self._outside)
        pseudo |= {(name, name): own.spectrum for name, own in maps.items()}
        pseudo |= {pair: pseudo[pair] - bias for pair, bias in biases.items()}
        for (a, b), covariance in self._covariances.items():
            ours, theirs = pairs.common((a, b))
            left = covariance / (maps[a].divisor[ours] * maps[b].divisor[theirs])
            pseudo[a, b] = pseudo[a, b] - pairs.shot_noise((a, b), left)
        return np.array([pairs.bandpowers[pair](pseudo[pair]) for pair in pairs.pairs])

    def _noise_covariance(self, pair: Pair, noise: SharedNoise) -> Floats:
        """Return the covariance of two shells' shot noise, in each pixel that they have in common."""
        rates, units = [], []
        for name, common in zip(pair, self._pairs.common(pair), strict=True):
            own = self._observed[name]
            survey = own.estimators.survey
            units.append((survey.mean_count or 0) * survey.footprint.coverage[common])
            rates.append(units[-1] * np.maximum(own.contamination.applied_to(own.sky)[common], 0))
        return noise.covariance(pair, *rates) / (units[0] * units[1])


def stated_biases(
    pairs: PairSpectra,
    shells: Mapping[str, Pipeline],
    fields: JointFields,
    shared: Mapping[Pair, float],
    config: Config,
) -> dict[tuple[str, str], dict[Pair, Floats]]:
    """By scenario and method: for those that correct each shell's spectrum, the same for every cross."""

    @cache
    def bias(pair: Pair, removals: tuple[Removal | None, Removal | None]) -> Floats:
        common, noise = pairs.common(pair), shared.get(pair, shared.get(pair[::-1], 0))
        for name, pixels in zip(pair, common, strict=True) if noise else ():
            survey = shells[name].survey
            noise = noise / np.sqrt((survey.mean_count or 0) * survey.footprint.coverage[pixels])
        spectra = pairs.spectra[pair[0]], pairs.spectra[pair[1]]
        return cross_bias(spectra, removals, fields.achieved(pair), common, noise)

    found = {}
    for scenario, method in product(config.scenarios, config.methods):
        removals = {
            name: own.method_sets[own.injections[scenario].view].methods[method].removal
            for name, own in shells.items()
        }
        crossed = [(a, b) for a, b in pairs.pairs if a != b and removals.get(a)]
        found[scenario, method] = {(a, b): bias((a, b), (removals[a], removals.get(b))) for a, b in crossed}
    return found
