"""Galaxies spread evenly in redshift, in thin slices whose skies are correlated as theory says."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.shells import MAX_REDSHIFT, Cosmology
from hybrid_mpi.sky.correlations import as_matrix, by_pair
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import JointFields, LognormalField
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.redshift import shell_weight
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.theory import Galaxies, theory_spectra
from hybrid_mpi.sky.transforms import Transforms

REACH = 3.5  # in σ
THICKEST = 0.5  # in σ
NEAREST = 0.01
MAX_SLICES = 64
COSMOLOGY = Cosmology(rsd=False)


class SlicedUniverse:
    """Serves Gaussian `shells`, each a centre and a width. The galaxies' bias is bias[0] + bias[1]·z.

    Averaging over a slice, and then holding that value across it, blurs the field in redshift, and takes 2%
    of a shell's power. If `sharpened`, neighbouring slices differ a little more, which makes up for it.
    """

    def __init__(
        self,
        footprint: Footprint,
        shells: Sequence[tuple[float, float]],
        bias: Sequence[float],
        *,
        sharpened: bool = True,
    ) -> None:
        low = max(min(centre - REACH * width for centre, width in shells), NEAREST)
        high = max(centre + REACH * width for centre, width in shells)
        count = math.ceil((high - low) / (THICKEST * min(width for _, width in shells)) - 1e-9)
        if not low < high <= MAX_REDSHIFT or count > MAX_SLICES:
            raise InputError(
                f"--shell: the shells must lie between z = {NEAREST} and {MAX_REDSHIFT:g}, and together "
                f"span at most {MAX_SLICES * THICKEST:g} times the narrowest σ. Ask for fewer or wider ones."
            )
        self.edges = np.linspace(low, high, count + 1)
        self.biases = bias[0] + bias[1] * (self.edges[:-1] + self.edges[1:]) / 2
        if not ((self.biases > 0) & (self.biases <= 10)).all():
            raise InputError(f"--bias: b must be above 0 and at most 10 from z = {low:.3g} to {high:.3g}.")
        inside = np.linspace(self.edges[:-1], self.edges[1:], 41)[1::2]
        # (shell, slice): the mean weight of a slice's galaxies
        self.weights = np.array([shell_weight(inside, centre=c, width=w).mean(axis=0) for c, w in shells])
        self._names = [f"{number:02}" for number in range(count)]
        slices = {
            name: Galaxies(self.edges[at : at + 2], np.ones(2), self.biases[at])
            for at, name in enumerate(self._names)
        }
        window, transforms = pixel_window(footprint.nside) ** 2, Transforms(footprint)
        theory = theory_spectra(slices, footprint.lmax, **COSMOLOGY.model_dump())
        steps = np.diff(np.eye(count), axis=0)
        sharpen = np.eye(count) + sharpened * steps.T @ steps / 12
        matrix = sharpen @ as_matrix(self._names, theory.spectra) @ sharpen
        spectra = by_pair(self._names, window[:, None, None] * matrix)
        fields = {name: LognormalField(transforms, spectra.pop((name, name))) for name in slices}
        self._fields = JointFields(fields, spectra)

    def draw(self, seed: int) -> Floats:
        """1 + δ, as (slice, pixel)."""
        skies = self._fields.draw(partial(stream, seed, "simulated slice"))
        return np.array([skies[name] for name in self._names])

    def shell_spectra(self) -> Floats:
        """(shell, shell, ℓ): those that `in_shells` of the draws really have, with the pixel window."""
        slices = np.array([[self._fields.achieved((a, b)) for b in self._names] for a in self._names])
        shares = self.in_shells(np.eye(len(slices)))
        return np.einsum("ai,bj,ijl->abl", shares, shares, slices, optimize=True)

    def in_shells(self, values: Floats) -> Floats:
        """Each shell's weighted mean of `values`, whose first axis is the slice."""
        return self.weights / self.weights.sum(axis=1, keepdims=True) @ values
