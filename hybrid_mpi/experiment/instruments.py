"""What maps are measured with. It is set up once, and serves every task."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats, Integers
from hybrid_mpi.experiment.trends import TrendMeter
from hybrid_mpi.methods.base import Correction
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.redshift import SlicedShell
from hybrid_mpi.sky.spectra import Bandpowers, PseudoSpectra, gained_power
from hybrid_mpi.survey.prepared import Survey


@dataclass(frozen=True, eq=False)
class Instruments:
    survey: Survey
    spectra: PseudoSpectra
    bandpowers: Bandpowers
    ell: Integers  # those that are reported
    slices: SlicedShell | None  # with [redshift]
    meter: TrendMeter | None  # with [trends]

    def cleaned_spectrum(
        self, cleaned: Observation, correction: Correction, alm: Complexes | None = None
    ) -> Floats:
        """C̃_ℓ of a cleaned map, less its shot noise and any bias that the method states."""
        pseudo = self.spectra(cleaned.density, cleaned.noise, alm)
        return pseudo if correction.spectrum_bias is None else pseudo - correction.spectrum_bias

    def made_worse(self, seen: Observation, before: Floats, cleaned: Observation, after: Floats) -> bool:
        """Each map comes with its pseudo-spectrum."""
        footprint = self.survey.footprint
        old_mean, new_mean = np.array([footprint.mean(seen.density), footprint.mean(cleaned.density)])
        noise = 0.0 if cleaned.noise is None else self.spectra.shot_noise(cleaned.noise) / new_mean**2
        return gained_power(before / old_mean**2, after / new_mean**2, noise, footprint.f_sky)
