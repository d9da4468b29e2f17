"""Simulated bandpowers of Gaussian fields on the whole sky, whose exact likelihood is known."""

import numpy as np

from hybrid_mpi.analysis.covariance import gaussian_blocks, in_one_matrix
from hybrid_mpi.analysis.inference.inputs import GALAXIES, LENSING, LikelihoodInputs
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.sky.spectra import band_means
from hybrid_mpi.sky.theory import Galaxies, TermSpectra


def gaussian_shell(centre: float, width: float, bias: float, magnification: float | None = None) -> Galaxies:
    z = np.linspace(max(centre - 5 * width, 0), centre + 5 * width, 401)
    return Galaxies(z, np.exp(-0.5 * ((z - centre) / width) ** 2), bias, magnification)


def whole_sky_inputs(
    terms: TermSpectra, truth: Floats, noise: float, edges: Integers, rng: np.random.Generator
) -> LikelihoodInputs:
    """One sky with the spectra `truth`, (ℓ, tracer, tracer), and white `noise` in every map.

    The covariance is that of mocks with the biases of `terms`, which need not be the true ones.
    """
    size, shells, ell = len(terms.names), len(terms.shells), np.arange(len(truth))
    pairs = [(a, b) for a in range(shells) for b in range(a, size)]
    first, second = np.transpose(pairs)
    white = noise * np.eye(size)
    modes = [rng.multivariate_normal(np.zeros(size), own + white, 2 * x + 1) for x, own in enumerate(truth)]
    measured = np.array([own.T @ own / len(own) for own in modes]) - white
    windows = band_means(np.eye(len(ell)), edges)
    of_mocks = terms.spectra(terms.weights(terms.bias, 0.0))
    blocks = np.tensordot(windows**2, gaussian_blocks((of_mocks + white).T, pairs, 2 * ell + 1.0), 1)
    values, covariance = (windows @ measured[:, first, second]).T, in_one_matrix(blocks)
    of_shells = white * (np.arange(size) < shells)
    return LikelihoodInputs(
        tracers={name: {"quantity": GALAXIES if name in terms.shells else LENSING} for name in terms.names},
        cosmology={},
        pairs=np.array(pairs),
        edges=edges,
        values=values,
        transfer=np.ones_like(values),
        pivot=np.zeros_like(values),
        windows=np.tile(windows, (len(pairs), 1, 1)),
        mock_covariance=covariance,
        further_covariance=np.zeros_like(covariance),
        overlaps=np.ones((len(pairs),) * 2),
        pixel_windows=np.ones((len(ell), size)),
        mock_spectra=of_mocks + white - of_shells,
        shot_noise=of_shells,
    )
