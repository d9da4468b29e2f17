"""A generous span of the templates: the patterns that any plausible response to them could put in a map.

It holds each template, bends of it, smoothed copies with their bends, products, a dipole and trends with the
latitudes. The terms are made for a block of pixels at a time, so that none is ever held whole.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from hybrid_mpi.common.arrays import Floats, blocks
from hybrid_mpi.sky.cells import Cells, Group
from hybrid_mpi.sky.coordinates import latitudes

EVIDENT = 4.0  # the σ at which the variations inside the cells show that a template acts
LEADING = 6  # so many templates get products, and smoothed copies in the fit to the pixels
BY_VARIANCE = 4  # so many of them are chosen for the variance that they explain
MOST_BENT = 20
WIDE_SKY = 0.2  # on a smaller footprint, a dipole or a curve in latitude is all of the lowest multipoles
PIXELS_A_TERM = 20
SMOOTHING = (0.5, 1.5)  # the σ of the two smoothed copies, in cells
SAMPLE = 50_000
_NORMAL = np.linspace(-3, 3, 25)


class TemplateSpan:
    """The span of `templates` (template, pixel), ranked by how clearly `density` follows each."""

    def __init__(self, cells: Cells, templates: Floats, density: Floats, frame: str | None) -> None:
        self._cells, self._templates, self._frame = cells, templates, frame
        self._scales = [_normal_scale(template) for template in templates]
        inside = cells.footprint.coverage * (density - cells.means(density)[cells.index])
        means, sigmas = np.empty((len(templates), 4, cells.size)), np.empty((len(templates), 4))
        for row, template in enumerate(templates):
            for place, term in enumerate((template, *self._bends(row, slice(None)))):
                # Cells are nearly independent, so the scatter of their sums gives the error of the total.
                sums = np.bincount(cells.index, inside * term)
                means[row, place] = cells.means(term)
                sigmas[row, place] = abs(sums.sum()) / max(np.linalg.norm(sums), 1e-9 * inside.std(), 1e-300)
        self._means, order = means, np.argsort(-sigmas.max(axis=1), kind="stable").tolist()
        self._leading = list(dict.fromkeys([*_most_telling(templates, density), *order]))[:LEADING]
        order = list(dict.fromkeys([*self._leading, *order]))
        self._bent = [row for row in order[:MOST_BENT] if row in self._leading or sigmas[row].max() > EVIDENT]
        self.evident: set[Group] = {("line", str(row)) for row in np.flatnonzero(sigmas[:, 0] > EVIDENT)}
        self._smooth = np.array([cells.smoothed(means[:, 1], width) for width in SMOOTHING])
        self._smooth -= self._smooth.mean(axis=-1, keepdims=True)
        self._smooth /= self._smooth.std(axis=-1, keepdims=True).clip(min=1e-6)

    def _bends(self, row: int, block: slice) -> list[Floats]:
        """Powers of the template's normal score, which is its logarithm if it has a lognormal tail."""
        return _powers(np.interp(self._templates[row, block], *self._scales[row]))

    def _smoothed(self, row: int, block: slice) -> list[Floats]:
        narrow, wide = self._smooth[:, row, self._cells.fine_index[block]]
        return [*_powers(narrow), wide]

    def _products(self, block: slice) -> Iterator[tuple[Group, list[Floats]]]:
        fine = self._cells.fine_index[block]
        scores = {row: np.interp(self._templates[row, block], *self._scales[row]) for row in self._leading}
        for a, b in combinations(self._leading, 2):
            lines = self._templates[a, block] * self._templates[b, block]
            smooth = (self._smooth[0, a] * self._smooth[0, b])[fine]
            yield ("product", str(a), str(b)), [lines, scores[a] * scores[b], smooth]

    def in_cells(self) -> dict[Group, Floats]:
        """The groups of terms that may each be left out of the large scales, as means (term, cell)."""
        cells, everywhere = self._cells, slice(None)

        def means(terms: list[Floats]) -> Floats:
            return np.array([cells.means(term) for term in terms])

        groups: dict[Group, Floats] = {("every line",): self._means[:, 0]}
        for row, own in enumerate(self._means):
            groups["line", str(row)], groups["bends", str(row)] = own[:1], own[1:]
            groups["smoothed", str(row)] = means(self._smoothed(row, everywhere))
        groups |= {key: means(terms) for key, terms in self._products(everywhere)}
        if cells.footprint.f_sky > WIDE_SKY:
            groups["dipole",] = cells.centres.T
        return groups | latitude_groups(cells, self._frame)

    def _in_pixels(self, block: slice) -> Floats:
        """Every template, and the other terms of those that matter most, as far as the pixels suffice."""
        directions = self._cells.directions[block]
        terms = [np.ones(len(directions)), *self._templates[:, block], *directions.T]
        terms += [term for row in self._bent for term in self._bends(row, block)]
        terms += [term for row in self._leading for term in self._smoothed(row, block)]
        terms += [term for _, products in self._products(block) for term in products]
        return np.array(terms[: max(1 + len(self._templates), self._cells.footprint.size // PIXELS_A_TERM)])

    def project(self, density: Floats, white: Floats) -> tuple[Floats, Floats]:
        """What a least-squares fit leaves of `density`, and what it takes from the maps `white`."""
        footprint, maps = self._cells.footprint, np.vstack([density, white])
        gram = overlaps = np.zeros(())
        for block in blocks(footprint.size):
            root = np.sqrt(footprint.weights[block])
            terms = self._in_pixels(block) * root
            gram, overlaps = gram + terms @ terms.T, overlaps + (maps[:, block] * root) @ terms.T
        amplitudes = overlaps @ np.linalg.pinv(gram, hermitian=True, rcond=1e-11)
        for block in blocks(footprint.size):
            maps[:, block] = amplitudes @ self._in_pixels(block)
        return density - maps[0], maps[1:]


def latitude_groups(cells: Cells, frame: str | None) -> dict[Group, Floats]:
    """The trends with each latitude, as means (term, cell): a line, and on a wide sky also a curve."""
    groups: dict[Group, Floats] = {}
    for name, degrees in latitudes(cells.centres, frame).items():
        groups["line", name] = np.array([degrees if name == "declination" else np.abs(degrees)])
        if cells.footprint.f_sky > WIDE_SKY:
            scaled = (degrees - degrees.mean()) / degrees.std()
            groups["bends", name] = np.array([np.abs(degrees), *_powers(scaled), scaled**4])
    return groups


def _most_telling(templates: Floats, density: Floats) -> Iterator[int]:
    """The templates in the order in which each explains most of what those before it leave."""
    step = len(density) // SAMPLE + 1
    moments = np.cov(templates[:, ::step], density[::step])
    for _ in range(min(BY_VARIANCE, len(templates))):
        row = int(np.argmax(moments[-1, :-1] ** 2 / moments.diagonal()[:-1].clip(min=1e-9)))
        moments -= np.outer(moments[row], moments[row]) / max(moments[row, row], 1e-9)
        yield row


def _normal_scale(template: Floats) -> tuple[Floats, Floats]:
    """Values of a template, and the normal deviates that have the same ranks."""
    sample = np.sort(template[:: len(template) // SAMPLE + 1])
    values = np.unique(np.quantile(sample, ndtr(_NORMAL), method="nearest"))
    ranks = (np.searchsorted(sample, values, "left") + np.searchsorted(sample, values, "right")) / 2
    return values, ndtri(ranks / len(sample))


def _powers(values: Floats) -> list[Floats]:
    return [values, square := values * values, square * values]
