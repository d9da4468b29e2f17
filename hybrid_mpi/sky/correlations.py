"""Sets of auto- and cross-spectra, as matrices (ℓ, field, field), and whether any sky can have them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers

Pair: TypeAlias = tuple[str, str]

ROUNDING = 1e-6
# How far below zero an eigenvalue of the correlations may lie, besides their scatter, and count as noise.
AT_ONE_ELL, OVER_A_BAND = 0.1, 0.02
BAND = 16


def every_pair(names: Sequence[str]) -> list[Pair]:
    return list(combinations_with_replacement(names, 2))  # type: ignore[arg-type]


def as_matrix(names: Sequence[str], spectra: Mapping[Pair, Floats]) -> Floats:
    """Arrange the spectra of pairs as a symmetric matrix at each multipole.

    A pair may be given either way round. One that is not given is zero.
    """
    matrix = np.zeros((len(next(iter(spectra.values()))), len(names), len(names)))
    for pair, spectrum in spectra.items():
        i, j = map(names.index, pair)
        matrix[:, i, j] = matrix[:, j, i] = spectrum
    return matrix


def by_pair(names: Sequence[str], matrix: Floats) -> dict[Pair, Floats]:
    return {(a, b): matrix[:, names.index(a), names.index(b)] for a, b in every_pair(names)}


def _scales(matrix: Floats) -> Floats:
    rms = np.sqrt(np.einsum("...ii->...i", matrix))
    return rms[..., :, None] * rms[..., None, :]


def correlations(matrix: Floats) -> Floats:
    """C_ab/√(C_aa C_bb). A field without power is correlated with no other."""
    scales, unit = _scales(matrix), np.eye(matrix.shape[-1], dtype=bool)
    return np.where(unit, 1, np.divide(matrix, scales, out=np.zeros_like(matrix), where=scales > 0))


def correlation_root(matrix: Floats) -> Floats:
    """S, such that S Sᵀ are the correlations, less any negative eigenvalue.

    It is the symmetric root, which unlike Cholesky's does not depend on the order of the fields.
    """
    values, vectors = np.linalg.eigh(correlations(matrix))
    root = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return root / np.linalg.norm(root, axis=-1, keepdims=True)


def nearest_possible(matrix: Floats) -> Floats:
    """`matrix` with the same auto-spectra, and cross-spectra that make it positive semi-definite."""
    root = correlation_root(matrix)
    repaired = root @ np.swapaxes(root, -1, -2) * _scales(matrix)
    possible = np.linalg.eigvalsh(correlations(matrix))[..., :1, None] >= -ROUNDING
    return np.where(possible | np.eye(matrix.shape[-1], dtype=bool), matrix, repaired)


@dataclass(frozen=True, eq=False)
class Excess:
    """Where a set of spectra is not positive semi-definite."""

    ell: Integers
    worst_ell: int
    fields: tuple[int, int]  # the pair that contributes most there
    correlation: float  # of that pair
    only_noise: bool


def excess_correlation(matrix: Floats) -> Excess | None:
    """Find correlations above 1. An excess is noise if it is slight, or within the scatter between ℓ."""
    ratios = correlations(matrix)
    values, vectors = np.linalg.eigh(ratios)
    lowest = values[:, 0]
    if lowest.min() >= -ROUNDING:
        return None
    real = np.zeros(len(matrix), bool)
    for band in np.array_split(np.arange(2, len(matrix)), max(len(matrix) // BAND, 1)):
        direction = np.linalg.eigh(ratios[band].mean(axis=0))[1][:, 0]
        along = ratios[band] @ direction @ direction
        scatter = 1.05 * np.median(np.abs(np.diff(along)))  # σ of normal noise, blind to a lone spike
        real[band] = lowest[band] < -AT_ONE_ELL - 6 * scatter
        if along.mean() < -OVER_A_BAND - 4 * scatter / np.sqrt(len(band)):
            real[band] |= lowest[band] < 0
    worst = int(np.argmin(np.where(real, lowest, 0) if real.any() else lowest))
    terms = np.triu(np.outer(vectors[worst, :, 0], vectors[worst, :, 0]) * ratios[worst], 1)
    i, j = divmod(int(terms.argmin()), len(terms))
    return Excess(np.flatnonzero(lowest < -ROUNDING), worst, (i, j), ratios[worst, i, j], not real.any())
