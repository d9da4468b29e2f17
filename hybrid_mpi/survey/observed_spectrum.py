"""The spectrum for mocks, measured from a map that systematics have touched."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.detection import Detection, stand_in_spectrum
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.smooth_spectrum import fit_smooth_spectrum
from hybrid_mpi.sky.spectra import PseudoSpectra

ROUNDS = 2


@dataclass(frozen=True, eq=False)
class MeasuredSpectrum:
    """A smooth C_ℓ without shot noise, from ℓ = 0; a stand-in on the scales that show no clustering."""

    cl: Floats
    detection: Detection

    @property
    def warnings(self) -> list[str]:
        """For the user, if the stand-in covers the highest octave, which holds most modes."""
        return [] if self.detection.detected[-1] else self._caveats()

    @property
    def notes(self) -> list[str]:
        """The same, if it covers only larger scales."""
        return self._caveats() if self.detection.detected[-1] else []

    def _caveats(self) -> list[str]:
        if self.detection.detected.all():
            return []
        gaps = " and ".join(f"{low}–{high}" for low, high in self.detection.gaps)
        where = f"at ℓ = {gaps}" if self.detection.detected.any() else "on any scale"
        return [
            f"Clustering is not detected above the shot noise of sky.counts {where}, so the mocks' spectrum "
            "there is not measured. A stand-in takes its place: C_ℓ ∝ 1/ℓ, about as high as the noise could "
            f"hide (the mocks' pixel rms is {np.sqrt(pixel_variance(self.cl)):.2g}). Errors given as a share "
            "of the true power mean little there. Give sky.spectrum, from theory or from a denser sample."
        ]


def smooth_spectrum_of(observation: Observation, spectra: PseudoSpectra) -> MeasuredSpectrum:
    """The spectrum of a map as it is, which must be over its n̄."""
    footprint, pseudo = spectra.footprint, spectra(observation.density)
    shot_noise = _shot_noise(observation, spectra)
    detection = Detection.of(pseudo, shot_noise, footprint.f_sky)
    stand_in = stand_in_spectrum(shot_noise / footprint.power_fraction, footprint.f_sky, footprint.lmax)
    if not detection.detected.any():
        return MeasuredSpectrum(stand_in, detection)
    fitted = fit_smooth_spectrum(pseudo, shot_noise, spectra.coupling(), footprint.f_sky)
    return MeasuredSpectrum(detection.joined(fitted, stand_in), detection)


def measure_spectrum(
    observation: Observation, templates: Floats, spectra: PseudoSpectra, n_sigma: float
) -> MeasuredSpectrum:
    """The spectrum of `observation` after an additive cleaning.

    The raw map's spectrum holds the contamination and would hide it, so the first pass removes every
    template. That takes true power too, so later passes remove only those that stand out.
    """
    footprint, transforms = spectra.footprint, spectra.transforms
    modes = 2 * np.arange(footprint.lmax + 1) + 1

    def smooth_without(zeta: Floats) -> MeasuredSpectrum:
        cleaned = Observation(observation.density - zeta @ templates, observation.noise)
        return smooth_spectrum_of(cleaned, spectra)

    weighted = templates * footprint.weights
    measured = smooth_without(np.linalg.solve(weighted @ templates.T, weighted @ observation.density))
    for _ in range(ROUNDS):
        power = measured.cl + _shot_noise(observation, spectra) / footprint.power_fraction
        regression = Regression(transforms, templates, power)
        # A projection is linear in the map, so the spectrum alone gives its variance.
        filter_power = np.array([transforms.power(transforms.analyse(row)) for row in regression.filters])
        sigma = np.sqrt(filter_power @ (modes * power)) / footprint.pixel_area
        projections = regression.project(observation.density)
        measured = smooth_without(regression.fit(projections, np.abs(projections) > n_sigma * sigma))
    return measured


def _shot_noise(observation: Observation, spectra: PseudoSpectra) -> float:
    return 0.0 if observation.noise is None else spectra.shot_noise(observation.noise)
