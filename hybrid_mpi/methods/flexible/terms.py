"""The maps of which a response may be made, and which of them are worth a trial."""

import copy
from collections.abc import Collection, Iterable
from itertools import combinations
from math import comb

import numpy as np
from scipy.linalg import eigh

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.console import tracked
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.priors import Family
from hybrid_mpi.methods.flexible.whitening import Whitener

BINS = 1024
BEAM_REACH = 5.0  # in σ; beyond it a beam passes a few millionths
KNOTS = 28
EMPTY = 1e-7  # a shape that the pixels see so little of, for its roughness, is no shape
SAMPLE = 20_000  # pixels that are enough for a quantile
TAIL = 0.02  # the share of the pixels that lies beyond each tail's end
TWO_VALUED = 0.8  # the share of its pixels at its two ends; cells that straddle a step lie between


def symmetrised(values: Floats, points: Floats | None = None) -> Floats:
    """`values` under the shifted logarithm that makes their two tails equally long, then standardised.

    That is the logarithm of a lognormal template, and a line for a symmetric or a two-valued one. With
    `points`, the same function is evaluated at those.
    """
    sample = values[:: 1 + len(values) // SAMPLE]
    low, median, high = np.quantile(sample, [TAIL, 0.5, 1 - TAIL]).tolist()
    shorter, longer = sorted([median - low, high - median])

    def curve(x: Floats) -> Floats:
        if not 1e-3 * longer < shorter < 0.999 * longer:
            return x
        curvature = 1 / (median - low) - 1 / (high - median)
        # Beyond the shorter tail the logarithm goes on as a straight line, and so stays finite.
        factor, knee = 1 + curvature * (x - median), shorter / longer / 2
        held = np.maximum(factor, knee)
        return (np.log(held) + (factor - held) / knee) / curvature

    curved = curve(sample)
    return (curve(values if points is None else points) - float(curved.mean())) / (float(curved.std()) or 1.0)


class Bends:
    """The curves that one template's response may follow.

    Up to `most` curves, orthonormal over the pixels and orthogonal to a line, from the smoothest on.
    Smoothness is judged along the `symmetrised` quantity, so the first bend of a long-tailed template is
    close to its logarithm, and the others are spent where its pixels are.
    A quantity with n distinct values has at most n − 2. Curves are tables over `grid`, read at `bins_of`.
    """

    def __init__(self, values: Floats, weights: Floats, most: int) -> None:
        low, high = np.arcsinh([values.min(), values.max()]).tolist()
        self._low, self._span = low, max(high - low, 1e-12)
        self.grid = np.sinh(low + self._span * np.linspace(0, 1, BINS))
        mass = np.bincount(self.bins_of(values), weights, BINS)
        if np.count_nonzero(mass) < 3:
            self.curves: Floats = np.empty((0, BINS))
            return
        # Knots follow the pixels and the range in equal parts.
        progress = np.cumsum(mass) + np.linspace(0, 1, BINS)
        inner = np.searchsorted(progress, np.linspace(0, 2, KNOTS)[1:-1])
        axis = symmetrised(values, self.grid)
        knots = axis[np.unique([0, *inner.clip(max=BINS - 1), BINS - 1])]
        hats = np.array([np.interp(axis, knots, row) for row in np.eye(len(knots))])
        gaps = np.diff(knots)
        turns = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
        roughness = turns.T @ (turns / ((gaps[1:] + gaps[:-1]) / 2)[:, None])
        overlap = (hats * mass) @ hats.T
        # These are the modes of a smoothing spline's prior. The last two are a constant and a line.
        seen, shapes = eigh(overlap, overlap + 1e-3 * roughness)
        curves = shapes.T[:-2] @ hats / np.sqrt(1 - seen[:-2, None])
        curves = np.vstack([curves, axis * np.sqrt(tuning.LOGARITHM_WEIGHT * curves[-1] ** 2 @ mass)])
        line = np.array([np.ones(BINS), self.grid])
        curves -= np.linalg.solve(line * mass @ line.T, line * mass @ curves.T).T @ line
        variances, mixes = np.linalg.eigh(curves * mass @ curves.T)
        kept = np.flatnonzero(variances > EMPTY)[::-1][:most]
        self.curves = mixes.T[kept] @ curves / np.sqrt(variances[kept, None])
        # LAPACK's choice of sign must not reach the results.
        self.curves *= np.where(self.curves[:, -1:] < 0, -1, 1)

    def __len__(self) -> int:
        return len(self.curves)

    def bins_of(self, values: Floats) -> Integers:
        """Where the curves are read for these `values`. Beyond their range they stay level."""
        warped = np.copysign(np.log(abs(values) + np.sqrt(1 + values**2)), values)  # np.arcsinh is far slower
        places = (warped - self._low) * ((BINS - 1) / self._span) + 0.5
        return places.clip(0, BINS - 1).astype(np.int16)


# A term is a product of factors (template, shape): 0 for the line, k for a bend, −k for a smoothing.
Factor = tuple[int, int]
Term = tuple[Factor, ...]

SHOWN = 0.005  # response curves leave out this share of the pixels at either end
PARENTS = 24  # the most terms that are tried in products with every template


class TermLibrary:
    """The first `shaped` templates may bend, multiply and depend on scale; the rest are lines alone.

    If the `context` is one of cells, the bends are made for a `sample` of the templates on their pixels.
    """

    def __init__(
        self, context: Context, whitener: Whitener, shaped: int, sample: Floats | None = None
    ) -> None:
        self.templates = context.templates
        self.shaped = shaped
        values, weights = self.templates, context.footprint.weights
        if sample is not None:
            values, weights = sample, np.full(sample.shape[1], 1 / sample.shape[1])
        self.bends = [Bends(row, weights, tuning.BENDS) for row in values[: self.shaped]]
        self._bins = {index: own.bins_of(self.templates[index]) for index, own in enumerate(self.bends)}
        self.smoothed, self.slopes = _smoothed(context, self.templates[: self.shaped])
        self.ends, self.extremes = _ends(values), np.array([values.min(axis=1), values.max(axis=1)])
        # What each factor's whitened square sums to: its information, were it fitted alone.
        self.by_scale: dict[Factor, Floats] = {}
        for index in range(len(self.templates)):
            factors = [(index, shape) for shape in self.shapes(index)]
            maps = np.column_stack([self.column((factor,)) for factor in factors])
            squares = np.array([np.square(part).sum(axis=0, dtype=float) for part in whitener(maps)])
            self.by_scale |= zip(factors, np.maximum(squares.T, 1e-12), strict=True)
        self.information = {factor: float(parts.sum()) for factor, parts in self.by_scale.items()}

    def at(self, templates: Floats) -> "TermLibrary":
        """The same terms where the templates have other values. A smoothing has none there, and is zero."""
        other = copy.copy(self)
        other.templates, other._bins = templates, {}
        other.smoothed = np.broadcast_to(np.float32(0), (*self.slopes.shape, templates.shape[1]))
        return other

    def shapes(self, index: int) -> range:
        return range(-tuning.SMOOTHINGS, len(self.bends[index]) + 1) if index < self.shaped else range(1)

    def column(self, term: Term) -> Floats:
        maps = [self._factor(*factor, tamed=len(term) > 1) for factor in term]
        return maps[0] if len(maps) == 1 else np.prod(maps, axis=0)

    def _factor(self, index: int, shape: int, tamed: bool) -> Floats:
        if shape > 0:
            if index not in self._bins:
                self._bins[index] = self.bends[index].bins_of(self.templates[index])
            return self.bends[index].curves[shape - 1].astype(np.float32).take(self._bins[index])
        if shape < 0:
            return self.smoothed[index, -shape - 1]
        line = self.templates[index].astype(np.float32)
        return _tamed(line) if tamed else line

    def coordinates(self, indices: Integers, smoothing: int = 0) -> Floats:
        """These templates, or that smoothing of each, `symmetrised`. A two-valued one keeps its step."""
        at_ends = [np.isin(self._bins[index], [0, BINS - 1]).mean() for index in indices]
        shapes = [0 if share > TWO_VALUED else -smoothing for share in at_ends]
        return np.array([symmetrised(self.column((factor,))) for factor in zip(indices, shapes, strict=True)])

    def candidates(self, pull: Floats, used: Collection[Term], acting: Booleans) -> dict[Term, float]:
        """Terms by their rough significance, falling.

        `pull` is C⁻¹ times the residual map; `used` are the terms in use, the most telling first.
        """
        sigmas: dict[Term, float] = {}
        single = pull.astype(np.float32)
        for index in range(self.shaped):
            found = dict(enumerate(self.bends[index].curves @ np.bincount(self._bins[index], pull, BINS), 1))
            smooth = self.smoothed[index] @ single
            found |= zip(range(-1, -tuning.SMOOTHINGS - 1, -1), smooth, strict=True)
            for shape, value in found.items():
                sigmas[((index, shape),)] = abs(value) / np.sqrt(self.information[index, shape])

        parents = [t for t in used if len(t) < 3 and all(s >= 0 and i < self.shaped for i, s in t)][:PARENTS]
        if parents:
            maps = np.array([np.prod([self._factor(*f, tamed=True) for f in t], axis=0) for t in parents])
            weighted, squares = maps * single, np.square(maps)
            for index in range(self.shaped):
                line = self._factor(index, 0, tamed=True)
                sizes = squares @ np.square(line) / len(line)
                for parent, value, size in zip(parents, weighted @ line, sizes, strict=True):
                    is_pair = len(parent) == 1 and parent[0][1] == 0
                    if (is_pair or acting[index]) and all(index != other for other, _ in parent):
                        term = tuple(sorted([*parent, (index, 0)]))
                        roughest = max(self.information[factor] for factor in term)
                        sigmas[term] = abs(value) / np.sqrt(roughest * max(size, 1e-6))
        return dict(sorted(sigmas.items(), key=lambda item: -item[1]))

    def expected(self, acting: Booleans) -> set[Term]:
        """What is tried whether or not the residuals point to it, since the lines may hide it."""
        chosen = [int(index) for index in np.flatnonzero(acting[: self.shaped])]
        terms: set[Term] = {((i, s),) for i in chosen for s in (1, 2, -2) if s in self.shapes(i)}
        return terms | {((i, 0), (j, 0)) for i, j in combinations(chosen, 2)}

    def bends_of(self, templates: Iterable[int], most: int = tuning.BENDS) -> list[Term]:
        """Up to so many bends of each of these `templates`."""
        return [((int(i), s),) for i in templates for s in self.shapes(i) if 0 < s <= most]

    def family(self, term: Term, acting: Booleans) -> Family:
        (index, shape), *others = term
        if not others:
            kin = (Family.SCALE, Family.BEND) if acting[index] else (Family.STRAY_SCALE, Family.STRAY_BEND)
            return kin[shape > 0] if shape else Family.LINE
        if len(others) > 1 or shape or others[0][1]:
            return Family.HIGHER
        return Family.PAIR if acting[index] and acting[others[0][0]] else Family.STRAY_PAIR

    def family_sizes(self, acting: Booleans) -> dict[Family, float]:
        """How many terms each family has, tried or not: the search among them has its price."""
        some = int(acting[: self.shaped].sum())
        rest = self.shaped - some
        return {
            Family.LINE: len(self.templates),
            Family.BEND: 3 * some,
            Family.STRAY_BEND: 3 * rest,
            Family.PAIR: comb(some, 2),
            Family.STRAY_PAIR: some * rest,
            Family.HIGHER: comb(some, 3) + 4 * comb(some, 2),
            Family.SCALE: tuning.SMOOTHINGS * some,
            Family.STRAY_SCALE: tuning.SMOOTHINGS * rest,
            Family.LINK: 2,
        }


def _ends(templates: Floats) -> Floats:
    """(lower or upper, template): the range of its response curve."""
    ends = np.quantile(templates[:, :: 1 + templates.shape[1] // SAMPLE], [SHOWN, 1 - SHOWN], axis=1)
    return np.where(ends[0] < ends[1], ends, [templates.min(axis=1), templates.max(axis=1)])


def _tamed(line: Floats) -> Floats:
    return tuning.TAME * np.tanh(line / tuning.TAME)


def _smoothed(context: Context, templates: Floats) -> tuple[Floats, Floats]:
    """Each template's local means: (template, smoothing, pixel), and their slopes against the template."""
    footprint, transforms = context.footprint, context.transforms
    widths = np.geomspace(
        1.2 * footprint.nside, min(tuning.WIDEST_ELL, footprint.nside / 4), tuning.SMOOTHINGS
    )
    # A wide beam passes few multipoles, and so needs a far cheaper transform.
    limited = [transforms.up_to(int(BEAM_REACH * width)) for width in widths]
    passed = [np.flatnonzero(transforms.ell <= own.lmax) for own in limited]
    beams = [np.exp(-((own.ell / width) ** 2) / 2) for own, width in zip(limited, widths, strict=True)]

    def under_each_beam(values: Floats) -> list[Floats]:
        alm = transforms.analyse(values)
        return [
            own.synthesise(alm[kept] * beam) for own, kept, beam in zip(limited, passed, beams, strict=True)
        ]

    covered = np.maximum(under_each_beam(footprint.coverage), 1e-3)
    smoothed = np.empty((len(templates), tuning.SMOOTHINGS, footprint.size), np.float32)
    slopes = np.empty(smoothed.shape[:2])
    for index, template in enumerate(tracked(templates, "Smoothing the templates")):
        for step, ratio in enumerate(under_each_beam(footprint.coverage * template) / covered):
            local = footprint.centre(ratio.clip(template.min(), template.max()))
            slopes[index, step] = footprint.mean(local * template) / (footprint.mean(template**2) or 1.0)
            smoothed[index, step] = local
    return smoothed, slopes
