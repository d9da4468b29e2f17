"""What a cleaning hands to a fit, and the file that carries it."""

import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.shell_names import pair_label

INPUTS_FILE = "likelihood.npz"
GALAXIES, LENSING = "galaxy_density", "cmb_convergence"  # SACC's names of these quantities


@dataclass(frozen=True, eq=False)
class LikelihoodInputs:
    """The debiased bandpowers of a cleaning, in the maps' own convention: with their pixel windows left in.

    On a sky whose spectra are C_ℓ, the `values` are on average `pivot + transfer * (windows @ C_ℓ − pivot)`.
    Rows of a covariance run over pairs, then bands.

    `tracers` describes each map by its name, shells first. A shell has its `quantity`, its `bias` and
    `magnification`, which may be None, and `z` and `nz` if it has a redshift.
    """

    tracers: dict[str, dict[str, Any]]
    cosmology: dict[str, Any]
    pairs: Integers  # (pair, 2): the places of its two tracers
    edges: Integers  # band b has edges[b] <= ℓ < edges[b + 1]
    values: Floats  # (pair, band), as are the next two
    transfer: Floats
    pivot: Floats
    windows: Floats  # (pair, band, ℓ from 0)
    mock_covariance: Floats  # the scatter of the cleaned mocks, which depends on their spectra
    further_covariance: Floats  # what the mocks cannot show
    overlaps: Floats  # (pair, pair): the masks' factor on a Gaussian covariance
    pixel_windows: Floats  # (ℓ, tracer)
    mock_spectra: Floats  # (ℓ, tracer, tracer), without shot noise; an outside map's holds its noise
    shot_noise: Floats  # (tracer, tracer)

    @property
    def labels(self) -> list[str]:
        names = list(self.tracers)
        return [pair_label((names[a], names[b])) for a, b in self.pairs]

    def names(self, quantity: str) -> list[str]:
        return [name for name, tracer in self.tracers.items() if tracer["quantity"] == quantity]

    def only(self, names: Sequence[str], bands: slice) -> "LikelihoodInputs":
        """The pairs among these tracers, in these bands."""
        kept = np.flatnonzero([name in names for name in self.tracers])
        pairs = np.flatnonzero(np.isin(self.pairs, kept).all(axis=1))
        rows = np.arange(self.values.size).reshape(self.values.shape)[pairs, bands].ravel()
        return replace(
            self,
            tracers={name: tracer for name, tracer in self.tracers.items() if name in names},
            pairs=np.searchsorted(kept, self.pairs[pairs]),
            edges=self.edges[bands.start : bands.stop + 1],
            values=self.values[pairs, bands],
            transfer=self.transfer[pairs, bands],
            pivot=self.pivot[pairs, bands],
            windows=self.windows[pairs, bands],
            mock_covariance=self.mock_covariance[np.ix_(rows, rows)],
            further_covariance=self.further_covariance[np.ix_(rows, rows)],
            overlaps=self.overlaps[np.ix_(pairs, pairs)],
            pixel_windows=self.pixel_windows[:, kept],
            mock_spectra=self.mock_spectra[:, kept[:, None], kept],
            shot_noise=self.shot_noise[np.ix_(kept, kept)],
        )

    def save(self, path: Path) -> None:
        arrays = dict(vars(self))
        arrays.update((name, json.dumps(arrays[name], default=list)) for name in ("tracers", "cosmology"))
        with path.open("wb") as file:
            np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> "LikelihoodInputs":
        try:
            with np.load(path) as file:
                found = {field.name: file[field.name] for field in fields(cls)}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} cannot be read ({error}). Run `hybrid-mpi clean` again.") from None
        return cls(**found | {name: json.loads(str(found[name])) for name in ("tracers", "cosmology")})
