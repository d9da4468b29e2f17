"""A result file's bandpowers as a fit sees them: every pair of shells, within a range of ℓ."""

from collections.abc import Sequence

import numpy as np

from hybrid_mpi.analysis.bands import Band
from hybrid_mpi.analysis.covariance import gaussian_covariance, mode_counts
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError


class FittedSpectra:
    """Spectra are (pair, band). A file without [shells] has one shell, whose name is empty."""

    def __init__(self, results: Rows, band: Band | None) -> None:
        self._results = results
        self._chosen = _wholly_within(results, band)
        lower, upper = (edges[self._chosen] for edges in results._band_edges)
        self.covered: Band = int(lower[0]), int(upper[-1])
        self.shells: Sequence[str] = ("",)
        self.labels: Sequence[str] = ("*",)
        self.pairs = [(0, 0)]
        with results._opened() as file:
            self.windows: Floats = file["band_window"][self._chosen]
            self.level = self.binned(file["survey/achieved_spectrum"][:][None])
        attributes = results._attributes
        self._noise = np.nan_to_num([4 * np.pi / (12 * attributes["nside"] ** 2 * attributes["mean_count"])])
        self._modes = mode_counts(lower, upper, results.f_sky)
        if results.provenance["config"].get("sky", {}).get("mock_maps"):  # no spectrum describes them
            self.level = self._mean_reference()

    def binned(self, spectra: Floats) -> Floats:
        """What the bands measure of spectra from ℓ = 0."""
        return spectra @ self.windows.T

    def guess(self) -> Floats:
        """The covariance of a Gaussian field."""
        power = np.zeros((len(self.shells), len(self.shells), len(self._modes)))
        for (a, b), level in zip(self.pairs, self.level, strict=True):
            power[a, b] = power[b, a] = level
        return gaussian_covariance(power + np.diag(self._noise)[..., None], self.pairs, self._modes)

    def reference(self, scenario: str) -> Floats:
        return self._read("reference_bandpower", scenario)

    def cleaned(self, scenario: str, method: str) -> Floats:
        return self._read("bandpower", scenario, method)

    def _read(self, dataset: str, scenario: str, method: str | None = None) -> Floats:
        return self._results.read(dataset, scenario, method)[:, None, self._chosen].astype(float)

    def _mean_reference(self) -> Floats:
        fullest = max(self._results.scenarios, key=lambda name: self._results.counts(name).done)
        reference = self.reference(fullest)
        return reference.mean(axis=0) if len(reference) else self.level


def _wholly_within(results: Rows, band: Band | None) -> slice:
    """A scale cut must let in no multipole from beyond it."""
    lower, upper = results._band_edges
    if band is None:
        return slice(None)
    if np.shape(band) != (2,):
        raise InputError(f"A range of ℓ is a pair (first ℓ, last ℓ), such as (2, 100), not {band!r}.")
    inside = np.flatnonzero((lower >= band[0]) & (upper <= band[1]))
    if not len(inside):
        raise InputError(
            f"No bandpower lies wholly within ℓ {band[0]}–{band[1]}. They are {upper[0] - lower[0] + 1} "
            f"multipoles wide, and run from ℓ = {lower[0]} to {upper[-1]}. Widen the range."
        )
    return slice(int(inside[0]), int(inside[-1]) + 1)
