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
SLOPE, BEND = 0.5, 0.3  # prior σ, over an e-fold in ℓ, of the change in artanh r and in its slope
HIGHEST = 0.9999


@dataclass(frozen=True, eq=False)
class ObservedField:
    footprint: Footprint
    observation: Observation
    spectrum: Floats  # smooth and without shot noise, from ℓ = 0


def matching_spectra(fields: Mapping[str, ObservedField], shared: Mapping[Pair, float]) -> dict[Pair, Floats]:
    """Cross-spectra that match the maps, and that a sky with the fields' own spectra can have.

    What is smoothed is the correlation of two maps with their noise, in which cosmic variance cancels and
    which stays within ±1 however faint the clustering. `shared` is the correlation of that noise.
    """
    spectra = {(name, name): field.spectrum for name, field in fields.items()}
    for a, b in combinations(fields, 2):
        limit = np.sqrt(fields[a].spectrum * fields[b].spectrum)
        spectra[a, b] = _cross_spectrum(fields[a], fields[b], shared.get((a, b), 0.0)).clip(-limit, limit)
    possible = by_pair(list(fields), nearest_possible(as_matrix(list(fields), spectra)))
    return {(a, b): HIGHEST * cross for (a, b), cross in possible.items() if a != b}


def _cross_spectrum(first: ObservedField, second: ObservedField, sharing: float) -> Floats:
    """Both maps are measured on the sky that they have in common."""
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
    measured = np.arctanh(np.clip(cross / np.sqrt(own * other), -HIGHEST, HIGHEST))
    centres = np.log(edges[:-1] * (edges[1:] - 1)) / 2
    smooth = _smoothed(centres, measured, common.f_sky * np.diff(edges**2))
    coherence = np.tanh(np.interp(np.log(np.maximum(np.arange(common.lmax + 1), 1)), centres, smooth))
    total = np.sqrt((first.spectrum + noises[0]) * (second.spectrum + noises[1]))
    return coherence * total - sharing * np.sqrt(noises[0] * noises[1])


def _smoothed(x: Floats, values: Floats, modes: Floats) -> Floats:
    """The artanh of a correlation has the variance 1/modes."""
    steps = np.diff(x)[:, None]
    slopes = np.diff(np.eye(len(x)), axis=0) / steps
    bends = np.diff(slopes, axis=0) / np.sqrt((steps[1:] + steps[:-1]) / 2)
    stiffness = slopes.T @ (steps * slopes) / SLOPE**2 + bends.T @ bends / BEND**2
    return np.linalg.solve(np.diag(modes) + stiffness, modes * values)
