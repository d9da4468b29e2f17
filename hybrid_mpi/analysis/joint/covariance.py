"""The parts of the pairs' covariance that do not come from the mocks. Rows run over pairs, then bands."""

from collections.abc import Mapping, Sequence

import numpy as np

from hybrid_mpi.analysis.covariance import gaussian_covariance, mask_overlaps, mode_counts
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.experiment.tomography import Tomography
from hybrid_mpi.sky.correlations import Pair, as_matrix, every_pair
from hybrid_mpi.sky.spectra import band_means


def gaussian_guess(
    mocks: Tomography, pairs: Sequence[Pair], shared: Mapping[Pair, float], edges: Integers
) -> Floats:
    """Knox's covariance for the mocks' spectra and noise, on the sky that each two pairs have in common."""
    footprints = {name: own.footprint for name, own in mocks.pairs.spectra.items()}
    noise = dict.fromkeys(footprints, 0.0)
    for name, shell in mocks.shells.items():
        assert shell.survey.mean_count is not None
        variance = 1 / (shell.survey.mean_count * footprints[name].coverage)
        noise[name] = shell.spectra.shot_noise(variance) / footprints[name].power_fraction
    names = list(footprints)
    total = {
        (a, b): mocks.fields.achieved((a, b))
        + (1.0 if a == b else shared.get((a, b), 0.0)) * np.sqrt(noise[a] * noise[b])
        for a, b in every_pair(names)
    }
    whole_sky = gaussian_covariance(
        band_means(as_matrix(names, total), edges).T,
        [(names.index(a), names.index(b)) for a, b in pairs],
        mode_counts(edges[:-1], edges[1:] - 1, 1.0),
    )
    return whole_sky * np.kron(mask_overlaps(footprints, pairs), np.ones((len(edges) - 1,) * 2))


def mean_count_shifts(values: Floats, pairs: Sequence[Pair], errors: Mapping[str, float]) -> Floats:
    """(shell, pair, band): how `values` move when that shell's n̄ is off by its fractional error."""
    powers = np.array([[pair.count(name) * error for pair in pairs] for name, error in errors.items()])
    return powers[..., None] * values


def doubt_of_cross(first: Floats, second: Floats) -> Floats:
    """From the doubts of two auto-spectra: the most that a residual common to both maps can leave."""
    sizes = np.sqrt([np.diag(first), np.diag(second)])
    scales = np.sqrt(np.divide(sizes[::-1], sizes, out=np.zeros_like(sizes), where=sizes > 0))
    return (first * np.outer(scales[0], scales[0]) + second * np.outer(scales[1], scales[1])) / 2
