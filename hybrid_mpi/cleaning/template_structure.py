"""Templates that hold real structure, such as a map of source density, and so take clustering out of a map.

With an outside map they are found before the fit, and smoothed or left out. Without one, the fit shows how
much of the small-scale clustering each template took, and whether it did so as structure would.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.smooth_coherence import ObservedField
from hybrid_mpi.sky.spectra import FIRST_ELL, PseudoSpectra, band_means
from hybrid_mpi.sky.transforms import Smoothing, Transforms, gaussian_beam
from hybrid_mpi.survey.prepared import Survey

LOWEST_ELL, HIGHEST_ELL = 40, 512
CLEARLY = 4.0  # in σ
WIDTHS = (1.0, 1.5, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 30.0)  # the FWHM that are tried, in degrees
# The share of the structure that a smoothed template may take on the largest scales; and the share that it
# may take of all scales together, if the galaxies show that they need it.
HARMLESS, TOLERABLE = 0.05, 0.005
# A template cannot hold structure that has so many times its own power, over so many of the lowest ℓ tested.
TOO_SMOOTH, SMALL_ELLS = 3.0, 120
PASSED = 0.05  # a scale that smoothing damps further is out of a fit's reach
NOTABLE_SHARE = 0.01  # of the small-scale clustering


class _Multipoles:
    """The survey's own templates as a_ℓm, and the weights under which their overlaps have unit variance."""

    def __init__(self, survey: Survey) -> None:
        self.footprint = footprint = survey.footprint
        self.top = min(2 * footprint.nside, HIGHEST_ELL)
        self.transforms, self.ell = Transforms(footprint, self.top), np.arange(self.top + 1)
        self.modes = (2 * self.ell + 1.0) * (self.ell >= FIRST_ELL)
        self.clustering = survey.spectrum[: self.top + 1]
        noise = footprint.pixel_area / survey.mean_count if survey.mean_count else 0.0
        self.inverse_power = 1 / np.maximum(self.clustering + noise, 1e-6 * self.clustering.max())
        self.names = survey.names[: survey.own_templates]
        self.templates = np.array([self.alm(row) for row in survey.templates[: survey.own_templates]])

    def alm(self, values: Floats) -> Complexes:
        return self.transforms.analyse(self.footprint.coverage * self.footprint.centre(values))

    def overlaps(self, first: Complexes, second: Complexes, weights: Floats) -> Floats:
        """Σ_ℓm weights_ℓ a_ℓm b*_ℓm between two maps, or two stacks of them."""
        each = (weights * (self.ell >= FIRST_ELL))[self.transforms.ell]
        each[self.top + 1 :] *= 2  # each m > 0 stands for ±m
        return (first * each).view(float) @ second.view(float).T


@dataclass(frozen=True)
class OutsideCorrelation:
    """A template's strongest correlation with an outside map, and what `clean` did about it."""

    tracer: str
    significance: float
    action: str = "kept"  # or "smoothed", or "left out"
    fwhm: float | None = None  # of the smoothing, in degrees
    structure_taken: float | None = None  # the share that the smoothed template is expected to take, at most

    @property
    def clear(self) -> bool:
        return abs(self.significance) > CLEARLY

    def warning(self, template: str) -> str:
        found = f"The template {template} correlates with {self.tracer} at {abs(self.significance):.0f}σ"
        if self.action == "kept":
            return (
                f"{found}, but is too smooth to owe that to the galaxies' structure. It is taken for a "
                "foreground of both maps, and used as it is. If it is a smoothed map of sources, remove it."
            )
        done = "It would take structure however it were smoothed, and is left out."
        if self.fwhm and self.structure_taken is not None:
            done = (
                f"It is smoothed to {self.fwhm:g}°, and should then take at most {self.structure_taken:.0%} "
                "of the structure on any scale."
            )
        return (
            f"{found}, so it holds real structure. {done} If the two only share a foreground, set "
            f"clean.tracers.{self.tracer}.test_templates = false."
        )


def outside_correlations(
    survey: Survey, observed: Observation, outside: Mapping[str, ObservedField]
) -> dict[str, OutsideCorrelation]:
    """Test each template against each outside map, and decide what to do with those that clearly correlate.

    The largest scales stay out of the test, because the Galaxy can leave its mark on both maps there.
    """
    sky = _Multipoles(survey)
    galaxies, found = sky.alm(observed.density), dict[str, OutsideCorrelation]()
    edges = np.unique(np.geomspace(min(LOWEST_ELL, 3 * sky.top // 4), sky.top + 1, 6).astype(int))
    rows = survey.templates[: len(sky.names)]
    templates = [sky.alm(row) for row in _small_scales(survey.footprint, rows, edges[0])]
    for tracer, field in outside.items():
        own, power = field.footprint, field.spectrum[: sky.top + 1].clip(min=1e-300)
        (values,) = _small_scales(own, field.observation.density[None], edges[0])
        other = sky.alm(own.expand(own.coverage * values)[survey.footprint.pixels])
        for row, (name, template) in enumerate(zip(sky.names, templates, strict=True)):
            # The cross-spectrum is expected to have the shape of the galaxies' own.
            level = np.repeat(band_means(sky.transforms.power(template), edges), np.diff(edges))
            weights = np.pad(1 / level.clip(min=1e-300), (edges[0], 0)) * sky.clustering / power
            cross, error = _cross(sky, template, other, weights, power)
            if name in found and abs(cross / error) <= abs(found[name].significance):
                continue
            found[name] = OutsideCorrelation(tracer, cross / error)
            if found[name].clear:
                of_galaxies, galaxy_error = _cross(sky, galaxies, other, weights, power)
                leak = cross / np.copysign(max(abs(of_galaxies), 2 * galaxy_error), of_galaxies)
                structure = leak**2 * survey.footprint.power_fraction * sky.clustering
                if np.median((structure[edges[0] :] / level)[:SMALL_ELLS]) < TOO_SMOOTH:
                    found[name] = OutsideCorrelation(
                        tracer, cross / error, *_remedy(sky, row, galaxies, leak)
                    )
    return found


def _small_scales(footprint: Footprint, maps: Floats, lowest: int) -> Iterator[Floats]:
    """Take the multipoles well below `lowest` out in the pixels, where the mask's edge cannot spread them."""
    smoothed = Smoothing(footprint, 360 / lowest)
    for values in maps:
        rest = values.copy()
        for _ in range(3):
            rest -= smoothed(rest)
        yield rest


def _cross(
    sky: _Multipoles, alm: Complexes, other: Complexes, weights: Floats, power: Floats
) -> tuple[float, float]:
    """The overlap of a fixed map with a field of this `power`, and its scatter by chance."""
    error = np.sqrt(sky.overlaps(alm, alm, weights**2 * power))
    return float(sky.overlaps(alm, other, weights)), max(float(error), 1e-300)


def _remedy(
    sky: _Multipoles, row: int, galaxies: Complexes, leak: float
) -> tuple[str, float | None, float | None]:
    """The least smoothing after which a template that holds `leak` times the galaxies' δ does no harm.

    A method may fit each scale by itself. It then takes from δ the share that structure has of the template's
    power there, on every scale that the smoothing lets through.
    """
    template, others = sky.templates[row], np.delete(sky.templates, row, axis=0)
    inverse = np.linalg.pinv(sky.overlaps(others, others, sky.inverse_power), hermitian=True)
    own = template - sky.overlaps(template, others, sky.inverse_power) @ inverse @ others
    edges = np.append(FIRST_ELL, np.unique(np.geomspace(min(8, sky.top // 2), sky.top + 1, 9).astype(int)))
    structure = leak**2 * sky.footprint.power_fraction * sky.clustering
    powers = [band_means(sky.modes * each, edges) for each in (structure, sky.transforms.power(own))]
    shares = np.pad(np.repeat(powers[0] / np.maximum(*powers), np.diff(edges)), (FIRST_ELL, 0))
    signal = sky.modes * sky.clustering * sky.inverse_power
    for fwhm in WIDTHS:
        beam = gaussian_beam(fwhm, sky.top)
        smooth, taken = own * beam[sky.transforms.ell], shares * (beam > PASSED)
        error = np.sqrt(sky.overlaps(smooth, smooth, sky.inverse_power))
        by_structure = leak * sky.footprint.power_fraction * (signal @ beam)
        needed = abs(sky.overlaps(smooth, galaxies, sky.inverse_power) - by_structure) > CLEARLY * error
        if taken.max() < HARMLESS or (needed and taken @ signal < TOLERABLE * signal.sum()):
            return "smoothed", fwhm, float(taken.max())
    # The methods need one template at least.
    return ("left out", None, None) if len(others) else ("smoothed", WIDTHS[-1], float(taken.max()))


@dataclass(frozen=True)
class ClusteringTaken:
    """The `share` of the clustering at ℓ = `lower` to `upper` that went with one template.

    The slopes are those of the observed density against the template, there and on the largest scales.
    """

    lower: int
    upper: int
    share: float
    slope: float
    large_scale_slope: float
    looks_like_structure: bool


def clustering_taken(survey: Survey, before: Observation, after: Observation) -> dict[str, ClusteringTaken]:
    """Share out among the templates the small-scale power that a cleaning took. Both maps have a mean of 1.

    Contamination follows a template's large scales at least as steeply as its small ones, where the template
    may be noisy. Structure does the opposite: it is a large part of a template only on small scales.
    """
    sky = _Multipoles(survey)
    lower, templates = sky.top // 4, sky.templates
    small, large = sky.inverse_power * (sky.ell >= lower), sky.inverse_power * (sky.ell < lower // 2)
    old, new = sky.alm(before.density), sky.alm(after.density)
    among_small = sky.overlaps(templates, templates, small)
    removed = np.linalg.pinv(among_small, hermitian=True) @ sky.overlaps(templates, old - new, small)
    taken = removed * sky.overlaps(templates, old + new, small)
    noise = (
        0.0
        if before.noise is None
        else PseudoSpectra(sky.transforms).shot_noise(before.noise) * (sky.modes @ small)
    )
    chance = np.sqrt(2 * survey.footprint.power_fraction * (sky.modes @ (small > 0)))
    shares = taken / max(float(sky.overlaps(old, old, small)) - noise, 3 * chance)

    gram = among_small + sky.overlaps(templates, templates, large)
    with_small, with_all = sky.overlaps(templates, old, small), sky.overlaps(templates, old, small + large)
    found = {}
    for row, name in enumerate(sky.names):
        # All templates are fitted together, and this one may be steeper on the small scales.
        own = among_small[row]
        covariance = np.linalg.pinv(np.block([[gram, own[:, None]], [own, own[row]]]), hermitian=True)
        slopes = covariance @ np.append(with_all, with_small[row])
        base, steeper = slopes[row], slopes[-1]
        suspect = shares[row] > NOTABLE_SHARE and steeper > max(
            abs(base), CLEARLY * covariance[-1, -1] ** 0.5
        )
        found[name] = ClusteringTaken(lower, sky.top, shares[row], base + steeper, base, bool(suspect))
    return found


def structure_warnings(taken: Mapping[str, ClusteringTaken]) -> Iterator[str]:
    for name, found in taken.items():
        if found.looks_like_structure:
            yield (
                f"The template {name} took {found.share:.0%} of the clustering at ℓ {found.lower}–"
                f"{found.upper}, and that looks like real structure: the density follows it with a slope of "
                f"{found.slope:.2g} there, but of {found.large_scale_slope:.2g} on large scales. Debiasing "
                "does not give that power back. Give the template a `smooth` of several degrees, or leave it "
                "out if it is smoothed already. A lensing map in clean.tracers can tell structure from an "
                "effect on small scales alone, which would look the same."
            )
