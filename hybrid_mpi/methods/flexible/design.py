"""The response as a linear function of its amplitudes, near the fit so far.

The lines may combine in three forms, at no cost in freedom. With x_i = β_i δM_i and A = Σ ε_i δM_i, the
expected density is the paper's product (1 + A) Π(1 + x_i), the exponential exp(A + Σ x_i), or the sum
(1 + A)(1 + Σ x_i). Bends make up the rest.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.terms import Bends, Term, TermLibrary

PRODUCT, EXPONENTIAL, SUM = range(3)


def log_factor(x: Floats) -> Floats:
    """ln(1 + x), continued as a straight line below the knee."""
    held = np.maximum(1 + x, tuning.KNEE)
    return np.log(held) + (1 + x - held) / tuning.KNEE


def _slope(x: Floats) -> Floats:
    return 1 / np.maximum(1 + x, tuning.KNEE)


def departures(lines: Floats, templates: Floats) -> Floats:
    """(form, total or additive, pixel): what each form adds to the logarithm, beyond the `lines`."""
    beta = lines[0] - lines[1]
    added, multiplied = np.array([lines[1], beta], templates.dtype) @ templates
    found = np.zeros((len(tuning.FORM_ODDS), 2, len(added)), templates.dtype)
    found[[PRODUCT, SUM]] = log_factor(added) - added
    found[SUM, 0] += log_factor(multiplied) - multiplied
    for amplitude, template in zip(beta, templates, strict=True):
        found[PRODUCT, 0] += log_factor(amplitude * template)
    found[PRODUCT, 0] -= multiplied
    return found


def steepness(lines: Floats, templates: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """How much faster than its line each logarithm moves: the total's by template, and the additive one's."""
    beta, epsilon = lines[0] - lines[1], lines[1]
    product, exponential, summed = map(float, chances)
    added = exponential + (product + summed) * _slope(epsilon @ templates)
    multiplied = exponential + summed * _slope(beta @ templates) + product * _slope(beta[:, None] * templates)
    share = float(np.abs(epsilon).sum() / max(np.abs([beta, epsilon]).sum(), 1e-12))
    return share * added + (1 - share) * multiplied, added


INDEX = -1  # stands in a term for the sum of all the lines


@dataclass(frozen=True, eq=False)
class Link:
    """Bends of the lines' sum, which catch a saturation that several templates share."""

    bends: Bends
    unit: float  # the rms of the sum
    along: Floats  # each template's slope against the sum

    def curve(self, amplitudes: Floats, index: Floats) -> Floats:
        return np.interp(index / self.unit, self.bends.grid, amplitudes @ self.bends.curves)

    def slope(self, amplitudes: Floats, index: Floats) -> Floats:
        slopes = np.gradient(amplitudes @ self.bends.curves) / np.gradient(self.bends.grid) / self.unit
        return slopes.astype(np.float32).take(self.bends.bins_of(index / self.unit))


@dataclass(frozen=True, eq=False)
class Design:
    """The (total, additive) logarithms under form f are `offsets`[f] + amplitudes @ `columns`.

    The first terms are the lines, in the templates' order. For them the additive logarithm has other columns.
    """

    terms: list[Term]
    columns: Floats
    additive_lines: Floats
    offsets: Floats
    expansion: "Expansion"
    parted: Floats | float = 0.0  # the additive lines so far, by their own columns less by the total's

    @property
    def link(self) -> Link | None:
        return self.expansion.link

    def logarithms(self, amplitudes: Floats, chances: Floats) -> Floats:
        offset = np.tensordot(chances.astype(np.float32), self.offsets, 1)
        single, size = amplitudes.astype(np.float32), len(self.additive_lines)
        lines = [single[0, :size] @ self.columns[:size], single[1, :size] @ self.additive_lines]
        return (offset + lines + single[:, size:] @ self.columns[size:]).astype(float)

    def by_template(self, values: Floats) -> Floats:
        """Return, for each template, the largest of its terms' `values`."""
        found = np.zeros(len(self.additive_lines))
        for term, value in zip(self.terms, values, strict=True):
            for index, _ in term:
                if index != INDEX:
                    found[index] = max(found[index], value)
        return found

    @property
    def curved(self) -> Booleans:
        """Which columns are bends or products."""
        return np.array([len(term) > 1 or term[0][1] > 0 for term in self.terms])

    @property
    def link_columns(self) -> list[int]:
        return [k for k, term in enumerate(self.terms) if term[0][0] == INDEX]


@dataclass(frozen=True, eq=False)
class Expansion:
    """The fit about which a design is linear, and the `extras` that it offers beside the lines."""

    lines: Floats
    chances: Floats
    extras: list[Term]
    link: Link | None = None
    last_link: tuple[Link, Floats] | None = None  # the one that was fitted, and its amplitudes

    def design(self, library: TermLibrary) -> Design:
        """Evaluate the design at the templates of `library`."""
        templates, lines = library.templates.astype(np.float32), self.lines
        total, added = (templates * factor for factor in steepness(lines, templates, self.chances))
        terms: list[Term] = [((index, 0),) for index in range(len(templates))]
        terms, others = terms + self.extras, [library.column(term) for term in self.extras]
        if link := self.link:
            index = lines[0] @ templates
            terms += [((INDEX, shape),) for shape in range(1, len(link.bends) + 1)]
            others += list(
                link.bends.curves.astype(np.float32).take(link.bends.bins_of(index / link.unit), 1)
            )
            if self.last_link:
                last, amplitudes = self.last_link
                slope = last.slope(amplitudes, index).clip(-tuning.STEEPEST, tuning.STEEPEST)
                # The sum's own terms keep their size when all the lines grow alike.
                total += slope * (templates - np.outer(link.along, index))
        offsets = departures(lines, templates)
        offsets += np.array([lines[0] @ (templates - total), lines[1] @ (templates - added)])
        return Design(terms, np.array([*total, *others]), added, offsets, self, lines[1] @ (added - total))


def first_design(library: TermLibrary) -> Design:
    lines = library.templates.astype(np.float32)
    offsets = np.zeros((len(tuning.FORM_ODDS), 2, lines.shape[1]), np.float32)
    nothing = Expansion(np.zeros((2, len(lines)), np.float32), tuning.FORM_ODDS, [])
    return Design([((index, 0),) for index in range(len(lines))], lines, lines, offsets, nothing)


def next_design(
    library: TermLibrary,
    last: Design,
    amplitudes: Floats,
    chances: Floats,
    extras: list[Term],
    weights: Floats,
    with_link: bool,
) -> Design:
    """Linearised about the `amplitudes` of the `last` design, and its forms' `chances`."""
    lines, link = amplitudes[:, : len(library.templates)].astype(np.float32), None
    if with_link:
        templates = library.templates.astype(np.float32)
        index = lines[0] @ templates
        unit = float(np.sqrt(weights @ index**2))
        along = templates @ (index * weights / unit**2).astype(np.float32)
        link = Link(Bends(index / unit, weights, tuning.LINK_BENDS), unit, along)
    last_link = (last.link, amplitudes[0, last.link_columns]) if last.link else None
    return Expansion(lines, chances, extras, link, last_link).design(library)
