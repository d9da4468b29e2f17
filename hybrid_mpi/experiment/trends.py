"""Density against each template, against their products, and in each region."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats, Integers, blocks
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.binning import Binning
from hybrid_mpi.sky.footprint import Footprint, large_pieces
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.prepared import Survey

MAX_FACTORS = 20  # of more templates, the products of the leading principal components are taken
BLOCK, KERNEL_BLOCK = 8192, 512  # so many pixels stay in the second cache, and in the first
RANK_TOLERANCE = 1e-8


class Terms:
    """Every template, and then the product of each pair, squares included. The products are never held."""

    def __init__(self, survey: Survey) -> None:
        footprint, templates = survey.footprint, survey.templates
        self._survey, self._components, names = survey, None, survey.names[: survey.own_templates]
        self.complete = len(names) <= MAX_FACTORS
        if not self.complete:
            variances, axes = np.linalg.eigh((self.factors * footprint.weights) @ self.factors.T)
            leading = (axes / np.sqrt(variances.clip(min=1e-12)))[:, : -MAX_FACTORS - 1 : -1]
            self._components = leading.T @ self.factors
            names = tuple(f"component {number + 1}" for number in range(MAX_FACTORS))
        pairs = np.triu_indices(len(names))
        self.products = tuple(f"{names[i]} × {names[j]}" for i, j in zip(*pairs, strict=True))
        self.size = len(templates) + len(self.products)

        means, gram = np.zeros(self.size), np.zeros((self.size, self.size))
        for block in blocks(footprint.size, BLOCK):
            factors = self.factors[:, block]
            rows = np.vstack([templates[:, block], factors[pairs[0]] * factors[pairs[1]]])
            means += rows @ footprint.weights[block]
            gram += (rows * footprint.weights[block]) @ rows.T
        gram -= np.outer(means, means)
        self.rms = np.sqrt(np.diag(gram).clip(min=0))
        self.varies = self.rms > 1e-6  # the square of a template with two values may be constant
        self._inverse = np.linalg.pinv(gram, hermitian=True, rcond=RANK_TOLERANCE)

    @property
    def factors(self) -> Floats:
        """The maps whose products are taken. A view that was kept would be pickled as a copy."""
        survey = self._survey
        return survey.templates[: survey.own_templates] if self._components is None else self._components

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
        binned = self._binning.footprint
        self.binned_nside = binned.nside if self._binning.side > 1 else None
        self._transforms = Transforms(binned, 2 * binned.nside) if self.binned_nside else transforms
        self._cell = (
            self._binning.cell if self._binning.side > 1 else np.arange(survey.footprint.size, dtype="i4")
        )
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
        self._bins = np.array([_bin_of_each(template, bins) for template in survey.templates])
        self.shares = [np.bincount(index, self._footprint.weights) for index in self._bins]
        self.centres = [self._means(row, template) for row, template in enumerate(survey.templates)]

    def _means(self, row: int, values: Floats) -> Floats:
        return np.bincount(self._bins[row], self._footprint.weights * values) / self.shares[row]

    def __call__(self, density: Floats, alm: Complexes | None = None) -> Trends:
        """Measure the trends of one map.

        `alm`, if known, is the plain pixel sum of `density` less its mean, times the coverage.
        """
        mean, zones = self._footprint.mean(density), len(self.labels["trends/zone"])
        sums = profiles, terms, totals, slopes = (
            np.zeros((len(self._bins), len(self.labels["trends/bin"]))),
            np.zeros((len(WEIGHTINGS), self.terms.size)),
            np.zeros((zones, len(WEIGHTINGS))),
            np.zeros((zones, len(WEIGHTINGS), self._own)),
        )
        survey = (
            self._footprint.weights,
            self._cell,
            self._templates,
            self.terms.factors,
            self._bins,
            self.zones,
        )
        filtered, fine_weight = self._filtered(density, alm, mean)
        variance = _add_up(np.asarray(density, float), mean, filtered, fine_weight, *survey, *sums)
        for profile, shares in zip(profiles, self.shares, strict=True):
            profile[: len(shares)] /= shares
            profile[len(shares) :] = np.nan
        for zone, area in enumerate(self._zone_areas):  # no overlap feels a term's mean
            slopes[zone] -= np.outer(totals[zone], self._zone_templates[zone])
            totals[zone] /= area
        correlations = terms[0, : len(self.names)] / (np.sqrt(variance) or np.inf)
        projections, explained = self.regression.project(density) / mean, self.terms.explained(terms[0])
        return Trends(profiles, correlations, projections, terms, np.array(explained), totals[:, 0], slopes)

    def _filtered(self, density: Floats, alm: Complexes | None, mean: float) -> tuple[Floats, float]:
        """The binned contrast in the last two WEIGHTINGS, and what the first lacks of each pixel's.

        A large map is filtered on its bins, up to twice their Nside. All finer structure gets one weight.
        """
        transforms, weight, large_map = self._transforms, self.regression.weight, self._binning.side > 1
        fine_weight = large_map * float(weight[transforms.lmax])
        if alm is None or large_map:
            alm = transforms.analyse(
                transforms.footprint.coverage * (self._binning.means(density) / mean - 1)
            )
        else:
            alm = alm / mean
        taper = np.exp(-((np.arange(len(weight)) / LARGE_SCALE_ELL) ** 4))
        large = alm[transforms.ell <= self._coarse.lmax] * (weight * taper)[self._coarse.ell]
        harmonic = transforms.synthesise(alm * (weight - fine_weight)[transforms.ell])
        return transforms.footprint.centre(np.array([harmonic, self._coarse.synthesise(large)])), fine_weight


@kernel(fastmath={"reassoc", "contract", "arcp"})
def _add_up(
    density: Floats,
    mean: float,
    filtered: Floats,
    fine_weight: float,
    weights: Floats,
    cell: Integers,
    templates: Floats,
    factors: Floats,
    bins: Integers,
    zones: Integers,
    profiles: Floats,
    terms: Floats,
    totals: Floats,
    slopes: Floats,
) -> float:
    """Add a map's sums over the pixels to the last four arrays, and return the variance of its contrast."""
    probes, ones, inside, variance = (
        np.empty((3, KERNEL_BLOCK)),
        np.ones(KERNEL_BLOCK),
        np.empty(KERNEL_BLOCK),
        0.0,
    )
    for start in range(0, len(density), KERNEL_BLOCK):
        block = slice(start, start + KERNEL_BLOCK)
        values, shares, cells, own_zones = density[block], weights[block], cell[block], zones[block]
        for at in range(len(values)):
            contrast = values[at] / mean - 1
            probes[0, at] = shares[at] * contrast
            probes[1, at] = shares[at] * (filtered[0, cells[at]] + fine_weight * contrast)
            probes[2, at] = shares[at] * filtered[1, cells[at]]
            variance += probes[0, at] * contrast
        for at in range(len(values)):
            for row in range(len(templates)):
                profiles[row, bins[row, start + at]] += probes[0, at]
        for row in range(len(templates)):
            _add_overlaps(probes, templates[row, block], ones, terms[:, row])
        term = len(templates)
        for first in range(len(factors)):
            for second in range(first, len(factors)):
                _add_overlaps(probes, factors[first, block], factors[second, block], terms[:, term])
                term += 1
        for zone in range(max(own_zones.min(), 0), own_zones.max() + 1):
            for at in range(len(values)):
                inside[at] = own_zones[at] == zone
            _add_overlaps(probes, inside[: len(values)], ones, totals[zone])
            for row in range(slopes.shape[2]):
                _add_overlaps(probes, templates[row, block], inside, slopes[zone, :, row])
    return variance


@kernel(fastmath={"reassoc", "contract"})
def _add_overlaps(probes: Floats, first: Floats, second: Floats, sums: Floats) -> None:
    """Add each of the three `probes`' overlap with the product of two maps."""
    a = b = c = 0.0
    for at in range(len(first)):
        product = first[at] * second[at]
        a, b, c = a + probes[0, at] * product, b + probes[1, at] * product, c + probes[2, at] * product
    sums[0], sums[1], sums[2] = sums[0] + a, sums[1] + b, sums[2] + c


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
