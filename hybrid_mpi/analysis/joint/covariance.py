"""The parts of the pairs' covariance that do not come from the mocks. Rows run over pairs, then bands."""

from collections.abc import Mapping, Sequence

import numpy as np

from hybrid_mpi.analysis.covariance import gaussian_covariance, mask_overlaps, mode_counts
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.experiment.experiment import Tomography
from hybrid_mpi.sky.correlations import Pair, as_matrix, every_pair
from hybrid_mpi.sky.spectra import band_means


def white_noise(mocks: Tomography, shared: Mapping[Pair, float]) -> dict[Pair, float]:
    """The C_ℓ of the mocks' shot noise, for each two maps."""
    noise = dict.fromkeys(mocks.pairs.spectra, 0.0)
    for name, shell in mocks.shells.items():
        footprint, mean_count = shell.survey.footprint, shell.survey.mean_count
        assert mean_count is not None
        noise[name] = (
            shell.spectra.shot_noise(1 / (mean_count * footprint.coverage)) / footprint.power_fraction
        )
    return {
        (a, b): (1.0 if a == b else shared.get((a, b), 0.0)) * np.sqrt(noise[a] * noise[b])
        for a, b in every_pair(list(noise))
    }


def gaussian_guess(
    mocks: Tomography, pairs: Sequence[Pair], shared: Mapping[Pair, float], edges: Integers
) -> Floats:
    """Knox's covariance for the mocks' spectra and noise, on the sky that each two pairs have in common."""
    footprints = {name: own.footprint for name, own in mocks.pairs.spectra.items()}
    names = list(footprints)
    total = {pair: mocks.fields.achieved(pair) + noise for pair, noise in white_noise(mocks, shared).items()}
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
