"""The response as a linear function of its amplitudes, near the fit so far."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.flexible import forms
from hybrid_mpi.methods.flexible.bends import Bends
from hybrid_mpi.methods.flexible.terms import SMOOTHINGS, Library, Term

INDEX = -1  # stands in a term for the sum of all the lines
LINK_BENDS = 6
STEEPEST = 3.0


@dataclass(frozen=True, eq=False)
class Link:
    """Bends of the lines' sum, which catch a saturation that several templates share."""

    bends: Bends
    unit: float  # the rms of the sum

    def curves(self, index: Floats) -> Floats:
        return np.array([np.interp(index / self.unit, self.bends.grid, curve) for curve in self.bends.curves])

    def slope(self, amplitudes: Floats, index: Floats) -> Floats:
        slopes = np.gradient(amplitudes @ self.bends.curves, self.bends.grid) / self.unit
        return np.interp(index / self.unit, self.bends.grid, slopes)


@dataclass(frozen=True, eq=False)
class Design:
    """The (total, additive) logarithms under form f are `offsets`[f] + amplitudes @ `columns`.

    The first terms are the lines, in the templates' order.
    """

    terms: list[Term]
    columns: Floats
    offsets: Floats
    link: Link | None = None

    def logarithms(self, amplitudes: Floats, chances: Floats) -> Floats:
        offset = np.tensordot(chances.astype(np.float32), self.offsets, 1)
        return (offset + amplitudes.astype(np.float32) @ self.columns).astype(float)

    def of_index(self, sign: int) -> list[int]:
        """The columns that bend (+1) or smooth (−1) the lines' sum."""
        return [k for k, term in enumerate(self.terms) if term[0][0] == INDEX and term[0][1] * sign > 0]


def first_design(library: Library, extras: list[Term]) -> Design:
    terms: list[Term] = [((index, 0),) for index in range(len(library.templates))]
    columns = np.array([library.column(term) for term in terms + extras])
    return Design(terms + extras, columns, np.zeros((len(forms.FORM_ODDS), 2, columns.shape[1]), np.float32))


def next_design(
    library: Library, last: Design, amplitudes: Floats, chances: Floats, extras: list[Term], weights: Floats
) -> Design:
    """Linearised about the `amplitudes` of the `last` design, and its forms' `chances`."""
    size, shaped = len(library.templates), library.shaped
    templates, lines = library.templates.astype(np.float32), amplitudes[:, :size].astype(np.float32)
    index = lines[0] @ templates
    unit = max(float(np.sqrt(weights @ index**2)), 1e-6)
    link = Link(Bends(index / unit, weights, LINK_BENDS), unit)
    shared = np.tensordot(lines[0, :shaped] / unit, library.smoothed, 1)

    terms = last.terms[:size] + extras
    terms += [
        ((INDEX, shape),) for shape in (*range(1, len(link.bends) + 1), *range(-1, -SMOOTHINGS - 1, -1))
    ]
    columns = np.empty((len(terms), len(index)), np.float32)
    for row, term in zip(columns[size:], extras, strict=False):
        row[:] = library.column(term)
    columns[size + len(extras) : -SMOOTHINGS] = link.bends.curves.astype(np.float32)[:, link.bends.bins]
    columns[-SMOOTHINGS:] = shared

    share = float(np.clip(lines[0] @ lines[1] / max(lines[0] @ lines[0], 1e-12), 0, 1))
    columns[:size] = templates * forms.steepness(lines, templates, chances, share)
    if last.link is not None:
        # The sum's own terms keep their size when all the lines grow alike.
        along = templates @ (index * weights / unit**2).astype(np.float32)
        slope = last.link.slope(amplitudes[0, last.of_index(1)], index).clip(-STEEPEST, STEEPEST)
        columns[:size] += slope.astype(np.float32) * (templates - np.outer(along, index))
        smoothing = (amplitudes[0, last.of_index(-1)] / unit).astype(np.float32)
        columns[:shaped] += smoothing @ library.smoothed
        columns[:size] -= np.outer(along * unit, smoothing @ shared)
    offsets = forms.departures(lines, templates) + lines @ (templates - columns[:size])
    return Design(terms, columns, offsets, link)
