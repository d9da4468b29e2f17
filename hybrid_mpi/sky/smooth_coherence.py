"""Smooth cross-spectra that explain how strongly observed maps go together."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.correlations import Pair, as_matrix, by_pair, nearest_possible
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.spectra import FIRST_ELL, PseudoSpectra, band_means
from hybrid_mpi.sky.transforms import Transforms

BANDS = 20
SLOPE = 0.1  # prior σ of the change in the correlation coefficient over an e-fold in ℓ
ROUNDS = 3
HIGHEST = 0.9999


@dataclass(frozen=True, eq=False)
class ObservedField:
    footprint: Footprint
    observation: Observation
    spectrum: Floats  # smooth and without shot noise, from ℓ = 0


def matching_spectra(fields: Mapping[str, ObservedField], shared: Mapping[Pair, float]) -> dict[Pair, Floats]:
    """Cross-spectra that match the maps, and that a sky with the fields' own spectra can have.

    What is fitted is the correlation of two maps with their noise, in which cosmic variance cancels and
    which stays within ±1 however faint the clustering. `shared` is the correlation of that noise.
    """
    spectra = {(name, name): field.spectrum for name, field in fields.items()}
    for a, b in combinations(fields, 2):
        limit = np.sqrt(fields[a].spectrum * fields[b].spectrum)
        spectra[a, b] = _cross_spectrum(fields[a], fields[b], shared.get((a, b), 0.0)).clip(-limit, limit)
    possible = by_pair(list(fields), nearest_possible(as_matrix(list(fields), spectra)))
    return {(a, b): HIGHEST * cross for (a, b), cross in possible.items() if a != b}


def _cross_spectrum(first: ObservedField, second: ObservedField, sharing: float) -> Floats:
    """Fit the cross-spectrum of two maps, both measured on the sky that they have in common."""
    pixels, *slots = np.intersect1d(first.footprint.pixels, second.footprint.pixels, True, True)
    if len(pixels) < BANDS:
        return np.zeros_like(first.spectrum)
    coverage = np.minimum(first.footprint.coverage[slots[0]], second.footprint.coverage[slots[1]])
    common = Footprint(first.footprint.nside, pixels, coverage)
    spectra = PseudoSpectra(Transforms(common))
    alms, noises = [], []
    for seen, at in zip((first.observation, second.observation), slots, strict=True):
        alms.append(spectra.alm(common.centre(seen.density[at])))
        noises.append(
            0.0 if seen.noise is None else spectra.shot_noise(seen.noise[at]) / common.power_fraction
        )
    edges = np.unique(np.geomspace(FIRST_ELL, common.lmax + 1, BANDS).round().astype(int))
    cross, own, other = (
        band_means(spectra.transforms.power(alms[a], alms[b]), edges) for a, b in ((0, 1), (0, 0), (1, 1))
    )
    signal, noise = np.sqrt(first.spectrum * second.spectrum), sharing * np.sqrt(noises[0] * noises[1])
    total = band_means(np.sqrt((first.spectrum + noises[0]) * (second.spectrum + noises[1])), edges)
    centres = np.log(edges[:-1] * (edges[1:] - 1)) / 2
    modes = common.f_sky * np.diff(edges**2)
    fitted = _smooth_fit(
        centres, cross / np.sqrt(own * other), band_means(signal, edges) / total, noise / total, modes
    )
    return signal * np.interp(np.log(np.maximum(np.arange(len(signal)), 1)), centres, fitted)


def _smooth_fit(x: Floats, measured: Floats, share: Floats, offset: Floats, modes: Floats) -> Floats:
    """The slowly changing r in `measured` = `share`·r + `offset`.

    It is stiff, because a covariance that follows the data's own scatter biases whatever is fitted with it.
    """
    steps = np.diff(np.eye(len(x)), axis=0) / np.sqrt(np.diff(x))[:, None]
    prior = steps.T @ steps / SLOPE**2 + np.eye(len(x)) / len(x)  # r = 0 ± 1 where noise hides it
    expected = np.full(len(x), np.average(measured, weights=modes))
    for _ in range(ROUNDS):
        weights = modes / (1 - np.minimum(expected**2, HIGHEST)) ** 2
        found = np.linalg.solve(np.diag(weights * share**2) + prior, weights * share * (measured - offset))
        expected = share * found + offset
    return found
