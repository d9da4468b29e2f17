"""Theory's spectra and bandpowers as functions of the fitted parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_mpi.analysis.inference.inputs import GALAXIES, LENSING, LikelihoodInputs
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.theory import Galaxies, TermSpectra

F_NL = "f_nl"
TYPICAL_BIAS = 1.5  # where the search for an unknown bias starts
# The flat priors. The first two are the limits of a config's keys.
BIAS_RANGE, F_NL_RANGE, AMPLITUDE_RANGE = (0.0, 20.0), (-2000.0, 2000.0), (-10.0, 10.0)


def parameter_groups(shells: Sequence[str], lensing: Sequence[str]) -> dict[str, list[str]]:
    """Every parameter's name, under the word that stands for all of its kind."""
    return {
        "bias": [f"bias_{name}" for name in shells],
        F_NL: [F_NL],
        "lensing": [f"amplitude_{name}" for name in lensing],
    }


def term_spectra(tracers: Mapping[str, Any], lmax: int, cosmology: Mapping[str, Any]) -> TermSpectra:
    """The theory of the shells and the CMB lensing maps among `tracers`, as `LikelihoodInputs` has them."""
    shells = {
        name: Galaxies(
            np.array(own["z"]), np.array(own["nz"]), own["bias"] or TYPICAL_BIAS, own["magnification"]
        )
        for name, own in tracers.items()
        if own["quantity"] == GALAXIES
    }
    lensing = [name for name, own in tracers.items() if own["quantity"] == LENSING]
    return TermSpectra(shells, lmax, lensing, **cosmology)


class BandpowerModel:
    """The parameters that are not `free` keep the values that `terms` has, and a lensing amplitude keeps 1.

    A `point` holds the free parameters along its last axis, in the order of `names`.
    """

    def __init__(self, inputs: LikelihoodInputs, terms: TermSpectra, free: Sequence[str]) -> None:
        self.inputs, self._terms, self.shells = inputs, terms, len(terms.shells)
        lensing = terms.names[self.shells :]
        every = [name for group in parameter_groups(terms.shells, lensing).values() for name in group]
        self._free = [place for place, name in enumerate(every) if name in free]
        self.names = [every[place] for place in self._free]
        self._fixed = np.array([*terms.bias, terms.f_nl, *[1.0] * len(lensing)])
        self.start = self._fixed[self._free]
        ranges = [*[BIAS_RANGE] * self.shells, F_NL_RANGE, *[AMPLITUDE_RANGE] * len(lensing)]
        self.lowest, self.highest = np.array(ranges)[self._free].T

        smoothing = inputs.pixel_windows
        self.products = np.einsum("la,laibj,lb->laibj", smoothing, terms.products, smoothing)
        # Nobody has told us an outside map's noise, so its own power stays as it was measured.
        outside = (slice(None), slice(self.shells, None), slice(self.shells, None))
        self.products[:, self.shells :, :, self.shells :] = 0
        self.noise = np.tile(inputs.shot_noise, (len(smoothing), 1, 1))
        self.noise[outside] = inputs.mock_spectra[outside]
        first, second = inputs.pairs.T
        self._binned = np.einsum("pbl,plij->pbij", inputs.windows, self.products[:, first, :, second])

    def weights(self, point: Floats) -> Floats:
        """(…, tracer, term): the weight of each of the theory's terms."""
        values = np.tile(self._fixed, (*point.shape[:-1], 1))
        values[..., self._free] = point
        weights = self._terms.weights(values[..., : self.shells], values[..., self.shells])
        weights[..., self.shells :, :] *= values[..., self.shells + 1 :, None]
        return weights

    def power(self, point: Floats) -> Floats:
        """(ℓ, tracer, tracer): the maps' spectra with their noise."""
        weights = self.weights(point)
        return np.einsum("ai,laibj,bj->lab", weights, self.products, weights) + self.noise

    def bandpowers(self, point: Floats) -> Floats:
        """(…, pair, band): what the debiased bandpowers are expected to be."""
        inputs, weights = self.inputs, self.weights(point)
        first, second = (weights[..., places, :] for places in inputs.pairs.T)
        true = np.einsum("...pi,pbij,...pj->...pb", first, self._binned, second)
        return inputs.pivot + inputs.transfer * (true - inputs.pivot)
