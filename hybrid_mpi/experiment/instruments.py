"""What maps are measured with. It is set up once, and serves every task."""

from dataclasses import dataclass

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.experiment.trends import TrendMeter
from hybrid_mpi.methods.base import Correction
from hybrid_mpi.sky.line_of_sight import SlicedShell
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.spectra import Bandpowers, PseudoSpectra
from hybrid_mpi.survey.prepared import Survey


@dataclass(frozen=True, eq=False)
class Instruments:
    survey: Survey
    spectra: PseudoSpectra
    bandpowers: Bandpowers
    ell: Integers  # those that are reported
    slices: SlicedShell | None  # with [redshift]
    meter: TrendMeter | None  # with [trends]

    def cleaned_spectrum(self, cleaned: Observation, correction: Correction) -> Floats:
        """C̃_ℓ of a cleaned map, less its shot noise and any bias that the method states."""
        pseudo = self.spectra(cleaned.density, cleaned.noise)
        return pseudo if correction.spectrum_bias is None else pseudo - correction.spectrum_bias
