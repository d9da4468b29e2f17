"""A result file's bandpowers as a fit sees them: every pair of the chosen shells, within a range of ℓ."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hybrid_mpi.analysis.bands import Band
from hybrid_mpi.analysis.covariance import gaussian_blocks, mask_overlaps, mode_counts
from hybrid_mpi.analysis.rows import Rows, position
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.shell_names import PAIR, SHELL, pair_label
from hybrid_mpi.sky.correlations import Pair, as_matrix
from hybrid_mpi.sky.footprint import Footprint


class FittedSpectra:
    """Spectra are (pair, band). A file without [shells] has one shell, whose name is empty.

    An outside tracer is no shell, and its pairs take no part.
    """

    def __init__(self, rows: Rows, band: Band | None, shells: Sequence[str] | None = None) -> None:
        self.rows = rows = _showing(rows, shells)
        self._chosen = _wholly_within(rows, band)
        self._lower, self._upper = (edges[self._chosen] for edges in rows._band_edges)
        self.covered: Band = int(self._lower[0]), int(self._upper[-1])
        self.shells = rows._shown or ("",)
        every = [(a, b) for a, _, b in (label.partition("*") for label in rows._labels.get(PAIR, ["*"]))]
        self._places = [place for place, pair in enumerate(every) if set(pair) <= set(self.shells)]
        self.pairs: list[Pair] = [every[place] for place in self._places]
        self.labels = [pair_label(pair) for pair in self.pairs]
        self.windows: Floats = rows.pair_windows()[self._places, self._chosen]
        self.config: dict[str, Any] = rows.provenance["config"]
        achieved = (
            self.constant("achieved_spectrum")
            if rows._shown
            else rows.constant("survey/achieved_spectrum")[None]
        )
        self.level = self.binned(achieved)
        if any("mock_maps" in table for table in (self.config.get("sky", {}), *map(self.keys, self.shells))):
            reference = self.reference(max(rows.scenarios, key=lambda name: rows.counts(name).done))
            self.level = reference.mean(axis=0) if len(reference) else self.level  # no table describes those

    def keys(self, shell: str) -> dict[str, Any]:
        """Its table in the config."""
        return self.config.get("shells", {}).get(shell, {})

    def constant(self, name: str) -> Floats:
        """One of the file's `pairs/`, whose last axes are pair and ℓ."""
        return self.rows.constant(f"pairs/{name}")[..., self._places, :]

    def binned(self, spectra: Floats) -> Floats:
        """What the bands measure of spectra from ℓ = 0."""
        return np.einsum("pbl,pl->pb", self.windows, spectra)

    def guess(self) -> Floats:
        """The covariance of Gaussian fields, as (band, pair, pair)."""
        footprints, noise = {}, {}
        for name in self.shells:
            own = self.rows._view([name]) if name else self.rows
            nside, mean_count = own._attributes["nside"], own._attributes["mean_count"]
            sky = footprints[name] = Footprint(
                nside, own.constant("survey/pixel"), own.constant("survey/coverage")
            )
            noise[name] = sky.pixel_area * sky.f_sky / sky.power_fraction / mean_count if own.noisy else 0.0
        total = {
            (a, b): level + self._shared(a, b) * np.sqrt(noise[a] * noise[b])
            for (a, b), level in zip(self.pairs, self.level, strict=True)
        }
        numbered = [(self.shells.index(a), self.shells.index(b)) for a, b in self.pairs]
        modes = mode_counts(self._lower, self._upper, 1.0)
        whole_sky = gaussian_blocks(as_matrix(self.shells, total).T, numbered, modes)
        return whole_sky * mask_overlaps(footprints, self.pairs)

    def reference(self, scenario: str) -> Floats:
        return self._read("reference_bandpower", scenario)

    def cleaned(self, scenario: str, method: str) -> Floats:
        return self._read("bandpower", scenario, method)

    def _shared(self, a: str, b: str) -> float:
        given = self.keys(a).get("shared", {}).get(b) or self.keys(b).get("shared", {}).get(a, 0.0)
        return 1.0 if a == b else given

    def _read(self, dataset: str, scenario: str, method: str | None = None) -> Floats:
        if not self.rows._shown:
            return self.rows.read(dataset, scenario, method)[:, None, self._chosen].astype(float)
        return self.rows.read(f"pairs/{dataset}", scenario, method)[:, self._places, self._chosen]


def _showing(rows: Rows, shells: Sequence[str] | None) -> Rows:
    if rows._pair:
        raise InputError(
            "A cross-spectrum is fitted with its shells' own spectra. Call shifts on the file's Results, "
            f"with shells={list(rows._shown)}."
        )
    if not shells:
        return rows
    names = [shells] if isinstance(shells, str) else shells
    for name in names:
        position("shell", name, rows._shown)
    return rows._view([name for name in rows._labels[SHELL] if name in names])


def _wholly_within(rows: Rows, band: Band | None) -> slice:
    """A scale cut must let in no band that reaches beyond it."""
    lower, upper = rows._band_edges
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
