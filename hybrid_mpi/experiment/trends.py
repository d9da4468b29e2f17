"""Density against each template, against their products, and in each region."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats, Integers, blocks
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.binning import Binning
from hybrid_mpi.sky.footprint import Footprint, large_pieces
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.prepared import Survey

MAX_FACTORS = 20  # of more templates, the products of the leading principal components are taken
BLOCK = 8192
RANK_TOLERANCE = 1e-8


class Terms:
    """Every template, and then the product of each pair, squares included. The products are never held."""

    def __init__(self, survey: Survey) -> None:
        self._footprint, self._templates = footprint, templates = survey.footprint, survey.templates
        self._factors, names = templates[: survey.own_templates], survey.names[: survey.own_templates]
        self.complete = len(names) <= MAX_FACTORS
        if not self.complete:
            variances, axes = np.linalg.eigh((self._factors * footprint.weights) @ self._factors.T)
            self._factors = (axes / np.sqrt(variances.clip(min=1e-12)))[
                :, : -MAX_FACTORS - 1 : -1
            ].T @ self._factors
            names = tuple(f"component {number + 1}" for number in range(MAX_FACTORS))
        self._pairs = np.triu_indices(len(names))
        self.products = tuple(f"{names[i]} × {names[j]}" for i, j in zip(*self._pairs, strict=True))
        self.size = len(templates) + len(self.products)

        means, gram = np.zeros(self.size), np.zeros((self.size, self.size))
        for block in blocks(footprint.size, BLOCK):
            factors = self._factors[:, block]
            rows = np.vstack([templates[:, block], factors[self._pairs[0]] * factors[self._pairs[1]]])
            means += rows @ footprint.weights[block]
            gram += (rows * footprint.weights[block]) @ rows.T
        gram -= np.outer(means, means)
        self.rms = np.sqrt(np.diag(gram).clip(min=0))
        self.varies = self.rms > 1e-6  # the square of a template with two values may be constant
        self._inverse = np.linalg.pinv(gram, hermitian=True, rcond=RANK_TOLERANCE)

    def sums(self, maps: Floats, block: slice) -> Floats:
        """Σ map × term over a `block` of the pixels, as (map, term). `maps` hold only that block."""
        factors = self._factors[:, block]
        products = ((maps[:, None] * factors) @ factors.T)[:, *self._pairs]
        return np.hstack([maps @ self._templates[:, block].T, products])

    def explained(self, overlaps: Floats) -> float:
        """The variance that all terms together explain of a map, from its mean product with each."""
        return float(overlaps @ self._inverse @ overlaps)


# Plain pixels; the galaxies' inverse covariance, which favours small scales; and that on large ones alone.
WEIGHTINGS = ("pixel", "harmonic", "large scales")
LARGE_SCALE_ELL = 25
LARGE_SCALE_LMAX = 3 * LARGE_SCALE_ELL  # the taper has fallen to exp(−81)


@dataclass(frozen=True, eq=False)
class Trends:
    """The trends of one map's density over its mean, or of several maps along a first axis."""

    profiles: Floats  # (template, bin): the density contrast; NaN beyond a template's last bin
    correlations: Floats  # of the pixels with each template
    projections: Floats  # the regression's
    terms: Floats  # (weighting, term): the contrast's overlap with each of `Terms`
    explained: Floats  # the variance that those explain
    zone_means: Floats  # the contrast of each zone
    zone_slopes: Floats  # (zone, weighting, template): the overlaps within it

    @classmethod
    def stacked(cls, trends: Sequence["Trends"]) -> "Trends":
        return cls(*(np.array([getattr(each, field.name) for each in trends]) for field in fields(cls)))


class TrendMeter:
    """Bins each template into up to `bins` equal numbers of pixels.

    Its zones are the survey's regions, or without any the footprint's large separate pieces.
    """

    def __init__(self, survey: Survey, transforms: Transforms, regression: Regression, bins: int) -> None:
        self.terms, self._binning = Terms(survey), Binning(survey.footprint)
        self._transforms = Transforms(self._binning.footprint) if self._binning.side > 1 else transforms
        self._coarse = self._transforms.up_to(LARGE_SCALE_LMAX)
        self.zones = large_pieces(survey.footprint) if survey.regions is None else survey.regions
        self.names, self._own = survey.names, survey.own_templates
        self._footprint, self._templates, self.regression = survey.footprint, survey.templates, regression
        self.labels: dict[str, Any] = {
            "trends/bin": np.arange(bins),
            "trends/weighting": WEIGHTINGS,
            "trends/term": (*survey.names, *self.terms.products),
            "trends/zone": survey.region_labels
            or tuple(f"piece {n + 1}" for n in range(max(self.zones.max(), 0) + 1)),
            "trends/template": survey.names[: self._own],
        }
        zones = [survey.footprint.weights * (self.zones == zone) for zone in range(self.zones.max() + 1)]
        self._zone_areas = np.array([weights.sum() for weights in zones])
        self._zone_templates = np.array([self._templates[: self._own] @ own / own.sum() for own in zones])
        self._bins = [_bin_of_each(template, bins) for template in survey.templates]
        self.shares = [np.bincount(index, self._footprint.weights) for index in self._bins]
        self.centres = [self._means(row, template) for row, template in enumerate(survey.templates)]

    def _means(self, row: int, values: Floats) -> Floats:
        return np.bincount(self._bins[row], self._footprint.weights * values) / self.shares[row]

    def __call__(self, density: Floats, alm: Complexes | None = None) -> Trends:
        """Measure the trends of one map.

        `alm`, if known, is the plain pixel sum of `density` less its mean, times the coverage.
        """
        mean = self._footprint.mean(density)
        contrast = density / mean - 1
        profiles = np.full((len(self._bins), len(self.labels["trends/bin"])), np.nan)
        weighted = self._footprint.weights * contrast
        for row, shares in enumerate(self.shares):
            profiles[row, : len(shares)] = np.bincount(self._bins[row], weighted) / shares
        terms, means, slopes = self._overlaps(contrast, *self._filtered(contrast, alm, mean))
        correlations = terms[0, : len(self.names)] / (np.sqrt(weighted @ contrast) or np.inf)
        explained = np.array(self.terms.explained(terms[0]))
        return Trends(
            profiles, correlations, self.regression.project(contrast), terms, explained, means, slopes
        )

    def _overlaps(
        self, contrast: Floats, filtered: Floats, fine_weight: float
    ) -> tuple[Floats, Floats, Floats]:
        """The overlaps with every term in each of WEIGHTINGS, the mean in each zone, and the slopes there.

        It goes through the pixels in blocks that stay in the cache. No overlap feels a term's mean.
        """
        footprint, binning, count = self._footprint, self._binning, len(self._zone_areas)
        terms, zones = np.zeros((len(WEIGHTINGS), self.terms.size)), len(self.labels["trends/zone"])
        totals, slopes = np.zeros((zones, len(WEIGHTINGS))), np.zeros((zones, len(WEIGHTINGS), self._own))
        filtered = binning.footprint.centre(filtered)
        for block in blocks(footprint.size, BLOCK):
            probes = np.vstack([contrast[block], binning.spread(filtered, block)])
            probes[1] += fine_weight * probes[0]
            probes *= footprint.weights[block]
            terms += self.terms.sums(probes, block)
            for zone in range(count):
                if (inside := self.zones[block] == zone).any():
                    totals[zone] += (within := probes if inside.all() else probes * inside).sum(axis=1)
                    slopes[zone] += within @ self._templates[: self._own, block].T
        for zone in range(count):
            slopes[zone] -= np.outer(totals[zone], self._zone_templates[zone])
            totals[zone] /= self._zone_areas[zone]
        return terms, totals[:, 0], slopes

    def _filtered(self, contrast: Floats, alm: Complexes | None, mean: float) -> tuple[Floats, float]:
        """The binned map in the last two of WEIGHTINGS, and the multiple of its pixels that the first lacks.

        A large map is filtered on its bins, and all that varies within them gets one weight.
        """
        transforms, weight, binned = self._transforms, self.regression.weight, self._binning.means(contrast)
        fine_weight = weight[transforms.lmax] if self._binning.side > 1 else 0.0
        if alm is None or fine_weight:
            alm = transforms.analyse(transforms.footprint.coverage * binned)
        else:
            alm = alm / mean
        taper = np.exp(-((np.arange(len(weight)) / LARGE_SCALE_ELL) ** 4))
        large = alm[transforms.ell <= self._coarse.lmax] * (weight * taper)[self._coarse.ell]
        harmonic = transforms.synthesise(alm * weight[transforms.ell]) - fine_weight * binned
        return np.array([harmonic, self._coarse.synthesise(large)]), fine_weight


def _bin_of_each(values: Floats, bins: int) -> Integers:
    """Equal values share a bin, so a template with few values has few bins."""
    edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="lower"))
    index = np.zeros(len(values), np.uint8)
    for edge in edges:  # for so few edges this is several times faster than a search
        index += values > edge
    if not index.any():  # nearly every pixel has the highest value
        index = (values == values.max()).astype(np.uint8)
    return index


def trend_sizes(template: Floats, footprint: Footprint, bins: int, *densities: Floats) -> list[float]:
    """The rms of each density's contrast over the bins of a template."""
    index, sums = _bin_of_each(template, bins), np.zeros((1 + len(densities), bins))
    for part in blocks(len(index)):
        own, weights = index[part].astype(np.intp), footprint.weights[part]
        sums += [np.bincount(own, x, bins) for x in (weights, *(weights * each[part] for each in densities))]
    shares, *totals = sums[:, sums[0] > 0]
    return [float(np.sqrt(shares @ (each / each.sum() / shares - 1) ** 2)) for each in totals]
