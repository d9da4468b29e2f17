"""On which scales a map's clustering stands out of its shot noise, and what stands in for it elsewhere."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.spectra import FIRST_ELL

ANYWHERE = 4.0  # σ that one octave, or all together, must reach for the map to show clustering at all
IN_OCTAVE = 2.0  # σ that each octave then needs
MIN_MODES = 30  # the lowest octaves are joined until they hold as many
LARGEST_RMS = 0.5  # of a pixel, by the stand-in


@dataclass(frozen=True, eq=False)
class Detection:
    """Whether the power in `edges[b] <= ℓ < edges[b + 1]` exceeds the shot noise."""

    edges: Integers
    detected: Booleans

    @classmethod
    def of(cls, pseudo: Floats, shot_noise: float, f_sky: float) -> "Detection":
        tops = [len(pseudo)]
        while f_sky * ((tops[-1] // 2) ** 2 - FIRST_ELL**2) >= MIN_MODES:
            tops.append(tops[-1] // 2)
        edges = np.array([FIRST_ELL, *reversed(tops)])
        if shot_noise <= 0:
            return cls(edges, np.ones(len(tops), bool))
        modes = np.diff(edges**2)
        power = np.add.reduceat(pseudo * (2 * np.arange(len(pseudo)) + 1), edges[:-1]) / modes
        # The cube root of a χ² variable is close to normal (Wilson and Hilferty).
        variance = 2 / (9 * f_sky * modes)
        sigmas = (np.cbrt(power / shot_noise) - 1 + variance) / np.sqrt(variance)
        anywhere = max(sigmas.max(), sigmas.sum() / np.sqrt(len(sigmas))) > ANYWHERE
        return cls(edges, anywhere & (sigmas > IN_OCTAVE))

    @property
    def gaps(self) -> list[tuple[int, int]]:
        """The first and last ℓ of each stretch without a detection."""
        changes = np.flatnonzero(np.diff(np.concatenate([[True], self.detected, [True]])))
        return [(int(low), int(high) - 1) for low, high in self.edges[changes].reshape(-1, 2)]

    def joined(self, fitted: Floats, stand_in: Floats) -> Floats:
        """`fitted` in the octaves with a detection and `stand_in` in the others, blended between centres."""
        if self.detected.all():
            return fitted
        logarithms = np.log(self.edges)
        ell = np.arange(len(fitted)).clip(min=1)
        trust = np.interp(np.log(ell), (logarithms[1:] + logarithms[:-1]) / 2, 1.0 * self.detected)
        return fitted**trust * stand_in ** (1 - trust)


def stand_in_spectrum(noise_power: float, f_sky: float, lmax: int) -> Floats:
    """The C_ℓ ∝ 1/ℓ that would show at 1σ in each octave. It does not depend on how the noise fell."""
    ell = np.arange(FIRST_ELL, lmax + 1)
    modes = 1.5 * f_sky * ell**2  # from ℓ/√2 to ℓ·√2
    spectrum = np.append(np.zeros(FIRST_ELL), noise_power * np.sqrt(2 / modes))
    return spectrum * LARGEST_RMS**2 / max(pixel_variance(spectrum), LARGEST_RMS**2)
