"""The angular correlation function w(θ) of a masked map, from its pseudo-spectrum."""

import numpy as np
from numpy.polynomial.legendre import legvander

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.spectra import PseudoSpectra

SMALLEST = 2.7  # in pixel widths; below it, pairs of pixels lie at a few separations only
LARGEST = np.radians(60)
RATIO = np.sqrt(2)  # of one bin's edge to the one before
FEWEST_PAIRS = 0.1  # of those that a bin would have on a footprint without an edge


class CorrelationFunction:
    """w = Σ c_i c_j δ_i δ_j / Σ c_i c_j over the pairs of pixels in each bin; c is the coverage.

    Both sums are Legendre series of a pseudo-spectrum, so a mock's w(θ) costs nothing more. They end at
    3·Nside − 1, which blurs a bin's edges by about a pixel. `edges` are in radians.
    """

    def __init__(self, spectra: PseudoSpectra) -> None:
        self._spectra, footprint = spectra, spectra.footprint
        self._mask = spectra.mask_alm()
        first = SMALLEST * np.sqrt(footprint.pixel_area)
        edges = first * RATIO ** np.arange(int(np.log(LARGEST / first) / np.log(RATIO)) + 1)
        # (2ℓ + 1) P_ℓ is the derivative of P_ℓ+1 − P_ℓ−1.
        legendre = legvander(np.cos(edges), footprint.lmax + 1)
        integrals = legendre[:, 1:] - np.pad(legendre[:, :-2], ((0, 0), (1, 0)))
        kernels = -np.diff(integrals, axis=0) / (4 * np.pi)
        pairs = kernels @ spectra.transforms.power(self._mask)
        enough = pairs > FEWEST_PAIRS * footprint.power_fraction * -np.diff(np.cos(edges))
        bins = max(int(np.cumprod(enough).sum()), 1)
        self.edges = edges[: bins + 1]
        self._estimator = kernels[:bins] / pairs[:bins, None]

    def __call__(self, pseudo: Floats) -> Floats:
        """w(θ) from C̃_ℓ less its shot noise, with ℓ along the last axis."""
        return pseudo @ self._estimator.T

    def windows(self) -> Floats:
        """⟨w⟩ = `windows @ C_ℓ` − the integral constraint."""
        return self._estimator @ self._spectra.coupling()

    def integral_constraint(self, spectrum: Floats, noise: Floats | None) -> Floats:
        """What each bin loses, on average, because δ is taken about the map's own mean.

        That mean has the covariance u_i with pixel i, so a pair loses u_i + u_j less the mean's variance.
        """
        footprint, transforms = self._spectra.footprint, self._spectra.transforms
        with_mean = transforms.synthesise(self._spectra.mean_alm() * spectrum[transforms.ell])
        if noise is not None:
            with_mean += noise * footprint.weights
        return 2 * self(transforms.power(self._spectra.alm(with_mean), self._mask)) - footprint.mean(
            with_mean
        )
