"""The spectrum for mocks, measured from a map that systematics have touched."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.smooth_spectrum import fit_smooth_spectrum
from hybrid_mpi.sky.spectra import PseudoSpectra

ROUNDS = 2


def measure_spectrum(
    observation: Observation, templates: Floats, spectra: PseudoSpectra, n_sigma: float
) -> Floats:
    """The smooth, noise-free C_ℓ of `observation` after an additive cleaning.

    The raw map's spectrum holds the contamination and would hide it, so the first pass removes every
    template. That takes true power too, so later passes remove only those that stand out.
    """
    footprint, transforms = spectra.footprint, spectra.transforms
    coupling = spectra.coupling()
    shot_noise = 0.0 if observation.noise is None else spectra.shot_noise(observation.noise)
    modes = 2 * np.arange(footprint.lmax + 1) + 1

    def smooth_without(zeta: Floats) -> Floats:
        pseudo = spectra(observation.density - zeta @ templates)
        return fit_smooth_spectrum(pseudo, shot_noise, coupling, footprint.f_sky)

    weighted = templates * footprint.weights
    spectrum = smooth_without(np.linalg.solve(weighted @ templates.T, weighted @ observation.density))
    for _ in range(ROUNDS):
        power = spectrum + shot_noise / footprint.power_fraction
        regression = Regression(transforms, templates, power)
        # A projection is linear in the map, so the spectrum alone gives its variance.
        filter_power = np.array([transforms.power(transforms.analyse(row)) for row in regression.filters])
        sigma = np.sqrt(filter_power @ (modes * power)) / footprint.pixel_area
        projections = regression.project(observation.density)
        spectrum = smooth_without(regression.fit(projections, np.abs(projections) > n_sigma * sigma))
    return spectrum
