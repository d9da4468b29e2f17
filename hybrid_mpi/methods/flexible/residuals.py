"""What is left in a map under a trial correction: in its level, and in its small-scale contrast."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.flexible import tuning
from hybrid_mpi.methods.flexible.log_density import Neighbours, SoftLog, Transformed, patch_labels
from hybrid_mpi.methods.flexible.whitening import Whitener
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import gaussian_spectrum
from hybrid_mpi.sky.observation import Observation

NUDGE = 1e-3  # of the finite differences
LOWEST, OUTLYING = 0.01, 1.25  # a quantile, and how much farther from the mean a pixel may lie


@dataclass(frozen=True, eq=False)
class LevelResiduals:
    """A change d in the total logarithm is seen as `gain` × d in `level`, whitened once times `trust`."""

    level: list[Floats]
    level_roots: Floats  # 1/σ of each scale's numbers
    trust: Floats
    gain: Floats
    shares: Floats  # each pixel's in the mean density
    variances: Floats  # of each scale's numbers, before any calibration
    excess: float  # the map's variance over that of the mocks


class Contrast(NamedTuple):
    """White `values`, which see a change d of the split as `gain` × d, and are blind to the `nuisances`."""

    values: Floats
    gain: Floats
    nuisances: Floats

    def misfits(self, changes: Floats) -> Floats:
        """The χ² that is left after each of the `changes` (change, pixel)."""
        left = self.values - self.gain * changes
        return np.square(left).sum(axis=1) - np.square(left @ self.nuisances.T).sum(axis=1)


@dataclass(frozen=True, eq=False)
class MapResiduals(LevelResiduals):
    """A change d in the (total, additive) logarithms is seen as `gain` × `mixing` @ d.

    Row 0 of that is in `level`; row 1 in `contrast`, which is white, takes it times `contrast_gain`, and is
    blind to the maps `nuisances`.
    """

    contrast: Floats
    contrast_root: Floats
    nuisances: Floats
    mixing: Floats
    within: Contrast | None = None  # that within each pixel, if it is a cell; its gain is the additive map's
    unevenness: Floats | float = 0.0  # the variance of the response within each cell

    @property
    def contrasts(self) -> list[Contrast]:
        """All that row 1 is seen in."""
        found = [Contrast(self.contrast, self.contrast_gain, self.nuisances)]
        if self.within and self.mixing[1, 1]:
            found.append(self.within._replace(gain=self.within.gain / self.mixing[1, 1]))
        return found

    @property
    def contrast_gain(self) -> Floats:
        """A change of the split alone is seen undimmed, so a small gain would make it overshoot."""
        return self.contrast_root * np.maximum(self.gain, tuning.LEAST_GAIN)

    def preference(self, changes: Floats) -> float:
        """By how much χ² the contrasts prefer the second of two `changes` of the additive logarithm.

        An uneven response weights a cell's pixels unequally, so that its mean is rougher than in the mocks.
        What that may explain is no evidence. The amplitudes ignore it, since their rounds would not settle.
        """
        cells, *others = self.contrasts
        doubt = tuning.UNEVEN_DOUBT * self.unevenness * self.mixing[1, 1] * cells.gain
        cells = cells._replace(nuisances=with_doubt(cells.nuisances, doubt))
        first, second = np.sum([each.misfits(self.mixing[1, 1] * changes) for each in (cells, *others)], 0)
        return float(first - second)

    def contrast_squares(self, templates: Floats) -> Floats:
        """The χ² of the contrast's trend along each template."""
        probes = templates * self.contrast_root
        probes -= probes @ self.nuisances.T @ self.nuisances
        return (probes @ self.contrast) ** 2 / np.square(probes).sum(axis=1).clip(min=1e-12 * probes.shape[1])


class ResidualEstimator:
    """Measures `MapResiduals`. Uncontaminated mocks set `variances`, by scale, and `contrast_variance`."""

    def __init__(self, context: Context) -> None:
        footprint = self._footprint = context.footprint
        spectrum = gaussian_spectrum(context.spectrum, footprint.nside)[0]
        self._noise = (1 / context.mean_count if context.mean_count else 0) / footprint.coverage
        self.whitener = Whitener(footprint, spectrum, self._noise)
        self.variances = np.ones(len(self.whitener.sizes))
        self.contrast_variance = 1.0
        self._near = Neighbours(footprint, spectrum, self._noise)
        self._patches = patch_labels(footprint)

    def __call__(self, observation: Observation, logarithms: Floats) -> MapResiduals:
        levels, maps, additive_share = self._measure(observation, logarithms)
        contrast, root, nuisances, coupling = self._contrast(maps, levels.trust)
        mixing = np.array([[1, additive_share], coupling])
        return MapResiduals(
            **vars(levels), contrast=contrast, contrast_root=root, nuisances=nuisances, mixing=mixing
        )

    def contrast_factor(self, observation: Observation, logarithms: Floats, pattern: Floats) -> float:
        """How much more the contrast responds to a change of split with this `pattern` than to an even one.

        A pixel whose neighbours do not change with it stands out more, so fine structure raises the response.
        """
        step = 10 * NUDGE * self._footprint.centre(pattern) / max(float(pattern.std()), 1e-12)
        before, after = (self(observation, logarithms + np.outer([0, sign], step)) for sign in (-1, 1))
        expected = 2 * before.mixing[1, 1] * before.contrast_gain * step
        expected -= before.nuisances @ expected @ before.nuisances
        found = (before.contrast - after.contrast) @ expected / (expected @ expected + 1e-300)
        return float(np.clip(found, 1, tuning.ROUGHEST_SPLIT))

    def levels(self, observation: Observation, logarithms: Floats) -> LevelResiduals:
        """Measure the residual's levels alone, which saves the half of the work that the contrast takes."""
        return self._measure(observation, logarithms)[0]

    def _measure(
        self, observation: Observation, logarithms: Floats
    ) -> tuple[LevelResiduals, list[Transformed], float]:
        footprint, near = self._footprint, self._near
        product, additive = split_maps(logarithms, footprint)
        product *= footprint.mean(observation.density / product)
        counts, gain = observation.divided_by(product), 1 + additive
        galaxy = self._galaxy(observation) / (footprint.coverage * product)
        # A few pixels that a trial correction takes below zero must not rule the fit.
        floor = min(1 - OUTLYING * (1 - np.quantile(counts.density - additive, LOWEST)), 0)
        additive = np.minimum(additive, counts.density - floor)
        softlog = SoftLog.fitted(counts.density - additive, float(np.quantile(galaxy, tuning.SPARSEST)))
        maps = softlog.lowered(counts, additive, NUDGE)
        # Where few galaxies are left, or contaminants add their noise, a pixel counts for less.
        noise = self._noise if observation.noise is None else galaxy * gain
        trust = (1 + (noise - self._noise) * near.precision).clip(min=0.5) ** -0.5

        levels = np.array([footprint.mean(each.level) for each in maps])
        subtracted, divided = (levels[0] - levels[1:]) / NUDGE
        divided = max(divided, 0.1 * subtracted)
        centred = maps[0].level - maps[0].level @ trust**2 / (trust @ trust)
        level = list(self.whitener(trust * centred / divided))
        sizes = self.whitener.sizes
        variances = np.array([part @ part for part in level]) / sizes
        ratios = variances / self.variances
        excess = float(ratios @ sizes / sizes.sum())
        inflation = np.maximum(ratios / (1 + tuning.CHANCE_EXCESS * np.sqrt(2 / sizes)), 1)
        roots = (self.variances * inflation) ** -0.5
        level = [part * each for part, each in zip(level, roots, strict=True)]
        found = LevelResiduals(level, roots, trust, gain, gain * footprint.weights, variances, excess)
        return found, maps, subtracted / divided - 1

    def _contrast(self, maps: list[Transformed], trust: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Whether each pixel is rougher than its density makes it."""
        near, centre = self._near, self._footprint.centre
        root = near.signal * trust**2 * np.sqrt(self._footprint.coverage)
        noises = [near.precision * each.shared_noise() * root / near.signal for each in maps]
        rough = [
            centre(each.slope) * near.innovation(centre(each.level)) * root / near.signal - noise
            for each, noise in zip(maps, noises, strict=True)
        ]
        # Edges, coverage and the shapes of pixels move the mean contrast along these maps.
        geometry = np.array([near.signal, np.ones_like(root), near.precision]) * root / near.signal
        nuisances = orthonormal(geometry)

        def blind(values: Floats) -> Floats:
            return values - nuisances @ values @ nuisances

        # Dense regions are also rough. With this share of the slope off, a division changes no contrast.
        means = np.array([[root @ r, root**2 @ m.slope] for r, m in zip(rough, maps, strict=True)])
        subtracted, divided = (means[0] - means[1:]) / (NUDGE * (root @ root))
        share = divided[0] / divided[1]
        contrast = blind(rough[0] - share * root * maps[0].slope)
        weighted = root * contrast
        scatter = max(np.sum(np.bincount(self._patches, weighted) ** 2), weighted @ weighted, 1e-300)
        sigma = np.sqrt(scatter / (root @ root))
        response = max((subtracted[0] - share * subtracted[1]) / sigma, 0)
        # A contrast above the galaxies' own is that of contamination, and says little of the split.
        widening = max(response / tuning.STRONGEST, 1) ** 2 * np.sqrt(self.contrast_variance)
        sigma, response = sigma * widening, response / widening

        # Counts that are not quite Poisson's would pass for a contrast that follows the shot noise.
        expected = root / near.signal * near.precision * self._noise * (trust**-2 - 1)
        strength = self._footprint.mean(noises[0] * near.signal / root) * tuning.NOISE_DOUBT / sigma
        doubt = expected * strength / max(self._footprint.mean(near.precision * self._noise) ** 2, 1e-300)
        return contrast / sigma, root, with_doubt(nuisances, doubt), np.array([0, response])

    def _galaxy(self, observation: Observation) -> Floats | float:
        """What one galaxy adds to the density of a whole pixel, patch by patch."""
        if observation.noise is None:
            return 0.0
        coverage = self._footprint.coverage
        noise = np.bincount(self._patches, observation.noise * coverage**2)
        density = np.bincount(self._patches, observation.density * coverage).clip(min=0)
        return ((noise + 0.1 * noise.mean()) / (density + 0.1 * density.mean()))[self._patches]


def orthonormal(maps: Floats) -> Floats:
    """Orthonormal maps with the span of `maps`."""
    maps = maps / np.linalg.norm(maps, axis=1, keepdims=True).clip(min=1e-300)
    squares, axes = np.linalg.eigh(maps @ maps.T)
    return (axes / np.sqrt(squares.clip(min=1e-10))).T[squares > 1e-10] @ maps


def with_doubt(nuisances: Floats, error: Floats) -> Floats:
    """Add a nuisance that allows for this `error` of white values, times a standard normal number."""
    unknown = error - nuisances @ error @ nuisances
    return np.vstack([nuisances, unknown / np.sqrt(1 + error @ unknown)])


def split_maps(logarithms: Floats, footprint: Footprint, *, in_place: bool = False) -> tuple[Floats, Floats]:
    """The multiplicative map, of mean 1, and the additive one, of mean 0."""
    product, gain = logarithms if in_place else logarithms.copy()
    product -= gain
    np.exp(product, out=product)
    product /= footprint.mean(product)
    if gain.any():  # where nothing is added, no rounding error must be
        np.exp(gain, out=gain)
        gain /= footprint.mean(gain)
        gain -= 1
    return product, gain
