"""A dipole d of the galaxies' density, n ∝ 1 + d·n̂, and its plain fit on a part of the sky."""

import numpy as np
from numpy.typing import ArrayLike

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.transforms import Transforms


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> Floats:
    """The directions (…, 3) of longitudes and latitudes in degrees."""
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def polar(vector: Floats) -> tuple[float, float, float]:
    """The length of a vector, and its longitude and latitude in degrees."""
    x, y, z = vector
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return float(np.linalg.norm(vector)), float(lon % 360), float(lat)


def separation(first: Floats, second: Floats) -> float:
    """The angle between two vectors, in degrees."""
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), first @ second)))


class DipoleBasis:
    """The three patterns n̂ − ⟨n̂⟩ on a footprint, whose amplitudes in a map over its mean are its gradient.

    A fit is linear in the gradient. The dipole is the same vector in units of the mean over the whole sky.
    """

    def __init__(self, footprint: Footprint) -> None:
        directions = footprint.directions().T
        self.footprint, self.centre = footprint, directions @ footprint.weights
        self.patterns = footprint.centre(directions)
        self._inverse = np.linalg.inv((self.patterns * footprint.weights) @ self.patterns.T)

    def dipole(self, gradient: Floats) -> Floats:
        """The dipole that has this gradient, or that of each row."""
        return gradient / (1 - gradient @ self.centre)[..., None]

    def gradient(self, dipole: Floats) -> Floats:
        """The gradient of this dipole, or that of each row."""
        return dipole / (1 + dipole @ self.centre)[..., None]

    def jacobian(self, gradient: Floats) -> Floats:
        """The derivative of the dipole by the gradient."""
        return (np.eye(3) + np.outer(self.dipole(gradient), self.centre)) / (1 - gradient @ self.centre)

    def factor(self, gradient: Floats) -> Floats:
        """1 + d·n̂, scaled so that it leaves the footprint's mean density as it is."""
        return 1 + gradient @ self.patterns

    def filters(self) -> Floats:
        """The weights (3, pixel) that give a map's gradient by least squares. They ignore its mean."""
        return self._inverse @ (self.patterns * self.footprint.weights)

    def plain_fit(self, density: Floats) -> Floats:
        """The dipole of a map by least squares, with each pixel weighted by its coverage."""
        weighted = density * self.footprint.weights
        return self.dipole(self._inverse @ (self.patterns @ weighted) / weighted.sum())


def clustering_covariance(filters: Floats, transforms: Transforms, spectrum: Floats) -> Floats:
    """The covariance of `filters @ δ`, for a field δ that has this spectrum."""
    spread = np.array([transforms.filter(row, spectrum) for row in filters])
    return spread @ filters.T / transforms.footprint.pixel_area
