"""Two statistics a template, which vanish on average once a map is rightly corrected.

The level is the template's projection on the log-like density. The contrast is its projection on the local
small-scale variance of that: an additive contaminant dilutes the contrast, a multiplicative one does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.adaptive.averaging import LinearLikelihood
from hybrid_mpi.methods.base import Context
from hybrid_mpi.methods.log_density import NUGGET, Neighbours, SoftLog, Transformed, patch_labels
from hybrid_mpi.sky.contamination import modulation
from hybrid_mpi.sky.lognormal import gaussian_spectrum, pixel_variance
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.transforms import Transforms

JITTER = 1e-9
SPLIT_DOUBT = 2.0  # the levels may tell a split at most this many times worse than the contrasts do


@dataclass(frozen=True, eq=False)
class Statistics:
    """The levels, then the contrasts: `values` ≈ `response` @ (true − trial amplitudes)."""

    values: Floats
    covariance: Floats
    response: Floats
    excess: float  # the map's variance over what the spectrum and the shot noise give; at least 1

    @property
    def squares(self) -> Floats:
        """Each statistic's χ² by itself."""
        return self.values**2 / np.diag(self.covariance)

    def likelihood(self, trial: Floats, inflation: Floats) -> LinearLikelihood:
        """With each variance multiplied by its `inflation`."""
        sigma = np.sqrt(np.diag(self.covariance))
        correlation = self.covariance / np.outer(sigma, sigma) + JITTER * np.eye(len(sigma))
        sigma = sigma * np.sqrt(inflation)
        response = self.response / sigma[:, None]
        slack = _split_slack(response, trial)
        correlation[: len(slack), : len(slack)] += slack @ slack.T
        weighted = np.linalg.solve(correlation, response).T
        precision = weighted @ response
        return LinearLikelihood(precision, weighted @ (self.values / sigma) + precision @ trial)


def _split_slack(response: Floats, trial: Floats) -> Floats:
    """For each template, how the levels move when β is traded for ε over the range that is in doubt.

    (1 + ε δM)(1 + β δM) is the same with ε and β swapped, so the levels would lend either solution a
    certainty that is only local. Counting this as noise leaves the split to the contrasts.
    """
    size = len(trial) // 2
    to_epsilon, to_beta = np.hsplit(response, 2)
    trade = to_beta - to_epsilon * np.diag(to_beta) / np.diag(to_epsilon)
    doubt = SPLIT_DOUBT / np.maximum(np.abs(np.diag(trade[size:])), 1e-300)
    return trade[:size] * np.minimum(doubt, np.abs(trial).reshape(2, -1).sum(axis=0))


STEP = 1e-3  # of the finite differences
SPARSEST = 0.995  # the quantile of the pixels' shot noise up to which the transform is exactly unbiased
BLOCK = 4096


class Equations:
    def __init__(self, context: Context) -> None:
        footprint = self._footprint = context.footprint
        self._templates = context.templates
        spectrum = gaussian_spectrum(context.spectrum, footprint.nside)[0]
        noise = (1 / context.mean_count if context.mean_count else 0) / footprint.coverage
        self._filters = level_filters(context.transforms, context.templates, spectrum, noise)
        self._cosmic_variance = pixel_variance(spectrum)
        self._cosmic_covariance = np.array(
            [self._filters @ context.transforms.filter(row, spectrum) for row in self._filters]
        )
        self._cosmic_covariance /= footprint.pixel_area

        near = self._neighbours = Neighbours(footprint, spectrum, noise)
        self._patches = patch_labels(footprint)
        self._weights = near.signal**2 * footprint.coverage
        self._weights /= self._weights.sum()
        # Edges, coverage and the shapes of pixels move the mean contrast along these maps.
        root = np.sqrt(self._weights)
        geometry = np.array([near.signal, np.ones(footprint.size), near.precision]) * root / near.signal
        _, sizes, axes = np.linalg.svd(geometry / np.linalg.norm(geometry, axis=1)[:, None], False)
        self._geometry = axes[sizes > 1e-8] / root
        self._overlaps = self._templates @ (self._geometry * self._weights).T

    def __call__(self, observation: Observation, amplitudes: Floats) -> Statistics:
        """The statistics of `observation` over its own mean, once it is corrected by `amplitudes`."""
        footprint = self._footprint
        observation = observation.divided_by(footprint.mean(observation.density))
        epsilon, beta = amplitudes.reshape(2, -1)
        product, additive = modulation(beta, self._templates), epsilon @ self._templates
        counts = observation.divided_by(product)
        galaxy = _galaxy_share(observation, footprint.coverage) / (footprint.coverage * product)
        transform = SoftLog.fitted(counts.density - additive, float(np.quantile(galaxy, SPARSEST)))

        maps = transform.lowered(counts, additive, STEP)
        level = np.array([footprint.mean(each.level) for each in maps])
        level_response = (level[0] - level[1:]) / STEP
        contrasts = [self._contrast(each) for each in maps]
        # Dense regions are also rough. The map itself says by how much, so the sky need not be lognormal.
        rough, slope = self._weighted(contrasts[0]), self._weighted(maps[0].slope)
        rough_sums, slope_sums = (np.bincount(self._patches, x) for x in (rough, slope))
        share = rough_sums @ slope_sums / (slope_sums @ slope_sums)
        rough -= share * slope
        contrast = np.array(
            [self._weights @ (c - share * m.slope) for c, m in zip(contrasts, maps, strict=True)]
        )
        contrast_response = (contrast[0] - contrast[1:]) / STEP
        clumping = max(float(np.sum((rough_sums - share * slope_sums) ** 2) / (rough @ rough)), 1)

        shot_noise = np.zeros_like(galaxy)
        if counts.noise is not None:
            shot_noise = galaxy * footprint.mean(counts.noise * maps[0].slope ** 2 / galaxy.clip(min=1e-300))
        # A map with more structure than the spectrum allows has larger errors.
        expected = level_response[1] ** 2 * self._cosmic_variance + footprint.mean(shot_noise)
        excess = max(footprint.mean((maps[0].level - level[0]) ** 2) / expected, 1)
        on_level, on_contrast, noise, scatter = self._sums(beta, additive, shot_noise, rough**2)
        return Statistics(
            values=np.concatenate([self._filters @ maps[0].level, self._templates @ rough]),
            covariance=block_diag(
                excess * (level_response[1] ** 2 * self._cosmic_covariance + noise), clumping * scatter
            ),
            response=np.vstack([_mix(on_level, *level_response), _mix(on_contrast, *contrast_response)]),
            excess=excess,
        )

    def _contrast(self, transformed: Transformed) -> Floats:
        """The change in the Gaussian likelihood of the levels when a pixel is raised, less its shot noise."""
        near, centre = self._neighbours, self._footprint.centre
        raw = centre(transformed.slope) * near.innovation(centre(transformed.level))
        return (raw - near.precision * transformed.shared_noise()) / near.signal

    def _weighted(self, values: Floats) -> Floats:
        """`values` without what the geometry explains, times the weights."""
        return self._weights * (values - (self._geometry @ (self._weights * values)) @ self._geometry)

    def _sums(self, beta: Floats, additive: Floats, noise: Floats, scatter: Floats) -> list[Floats]:
        """Each statistic of δM, u = δM/(1 + β δM) and u·`additive`; then the two white covariances."""
        size = len(beta)
        sums: list[Floats] = [np.zeros((size, columns * size)) for columns in (3, 3, 1, 1)]
        for start in range(0, len(additive), BLOCK):
            block = slice(start, start + BLOCK)
            templates, filters = self._templates[:, block], self._filters[:, block]
            ratio = templates / (1 + beta[:, None] * templates)
            shapes = np.vstack([templates, ratio, ratio * additive[block]]).T
            probes = templates - self._overlaps @ self._geometry[:, block]
            sums[0] += filters @ shapes
            sums[1] += (probes * self._weights[block]) @ shapes
            sums[2] += (filters * noise[block]) @ filters.T
            sums[3] += (probes * scatter[block]) @ probes.T
        return sums


def _mix(sums: Floats, to_subtraction: float, to_division: float) -> Floats:
    """The response to ε and β. Raising β divides the additive term too."""
    template, ratio, both = np.hsplit(sums, 3)
    return np.hstack([to_subtraction * template, to_division * ratio + to_subtraction * both])


def _galaxy_share(observation: Observation, coverage: Floats) -> float:
    """What one galaxy adds to the density of a whole pixel."""
    if observation.noise is None:
        return 0.0
    return float(observation.noise @ coverage**2 / (observation.density @ coverage))


def level_filters(transforms: Transforms, templates: Floats, spectrum: Floats, noise: Floats) -> Floats:
    """Nearly C⁻¹δM, for a field of this `spectrum` with white noise of variance `noise` in each pixel.

    Unlike the regression's filters, these keep what a template has above the highest multipole, where the
    spectrum is taken to stay flat: C⁻¹ is then 1 less the Wiener filter of the power above that floor.
    """
    footprint = transforms.footprint
    area = footprint.pixel_area
    floor = max(spectrum[-footprint.nside // 8 :].mean(), NUGGET * pixel_variance(spectrum) * area)
    weights = 1 / (floor + noise * area)
    white = 1 / weights.mean()
    weights *= white
    wiener = 1 - white / (white + np.maximum(spectrum - floor, 0))
    wiener[:2] = wiener[2]
    # The sky beyond an edge is unknown, not zero. Leaving out half of its share comes close to the exact C⁻¹.
    own_share = 1 - (wiener[0] - transforms.filter(weights, wiener)) / 2
    filters = np.empty_like(templates)
    for row, template in zip(filters, templates, strict=True):
        row[:] = weights * (own_share * template - transforms.filter(weights * template, wiener))
        row -= row.sum() * weights / weights.sum()  # blind to a map's mean
    return filters
