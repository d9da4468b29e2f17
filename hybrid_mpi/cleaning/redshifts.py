"""The redshift fluctuations of an observed catalogue: corrected maps, null tests and spectra."""

from dataclasses import dataclass

import numpy as np

from hybrid_mpi.cleaning.fit import MapFit
from hybrid_mpi.cleaning.trend_tests import NullTest, TemplateTrend, template_tests
from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.experiment.measurements import ESTIMATORS
from hybrid_mpi.experiment.stages import Estimators
from hybrid_mpi.experiment.trends import Trends
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.over_cleaning import OverCleaning
from hybrid_mpi.sky.redshift import filled
from hybrid_mpi.sky.spectra import lost_to_means
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.observed_spectrum import measure_spectrum

MAX_MOCKS = 100  # rank 0 runs them alone
LEAST_LEFT = 0.1  # estimator I has no value where the additive correction leaves less of the count
NULL_DRAWS = 2000  # of the templates' projections, which cost no transform


@dataclass(frozen=True, eq=False)
class RedshiftEstimate:
    """One estimator's cleaned map, null tests and bandpowers."""

    values: Floats  # NaN where it has none
    mocks: int
    undetected: list[tuple[int, int]]  # the ranges of ℓ in which noise hides the signal
    active: Booleans  # these three have a value for each template
    slopes: Floats
    slope_errors: Floats
    tests: list[NullTest[TemplateTrend]]
    bandpowers: dict[str, Floats]  # before, after, debiased and debiased_error
    covariance: Floats  # of the debiased bandpowers


@dataclass(frozen=True, eq=False)
class RedshiftFluctuations:
    """The angular redshift fluctuations of a shell, under the name of each estimator."""

    estimates: dict[str, RedshiftEstimate]
    shot_noise_removed: bool

    @property
    def notes(self) -> list[str]:
        return [
            f"The redshift fluctuations (estimator {name}) are not detected at ℓ = "
            f"{' and '.join(f'{low}–{high}' for low, high in own.undetected)}. Their errors there allow for "
            "as much signal as the noise could hide, and are up to about twice those of noise alone."
            for name, own in self.estimates.items()
            if own.undetected
        ]

    @property
    def warnings(self) -> list[str]:
        found = [
            f"The redshift fluctuations (estimator {name}) still follow {', '.join(left)}."
            for name, own in self.estimates.items()
            if (left := [test.name for test in own.tests if test.failed])
        ]
        if not self.shot_noise_removed:
            found.append(
                "The spectra of the redshift fluctuations hold their shot noise, since the counts' file does "
                "not state it. Make it again with `hybrid-mpi maps` to have it removed."
            )
        return found


def clean_redshifts(
    estimators: Estimators,
    fit: MapFit,
    sums: Floats,
    spreads: Floats | None,
    *,
    mocks: int,
    n_sigma: float,
    seed: int,
) -> RedshiftFluctuations:
    """Clean a shell's angular redshift fluctuations with the fit of its counts.

    `sums` is Σw(z − z̄), in counts; `spreads` is each estimator's mean (z − z̄)², for its shot noise.
    The galaxies get the density's correction. Systematics also shift their mean redshift, which no correction
    of the density knows, so each estimator then loses the templates that stand out in it.
    """
    survey, correction = estimators.survey, fit.correction
    assert survey.counts is not None
    variance = survey.counts if survey.count_variance is None else survey.count_variance
    expected, one = fit.observed_mean * survey.footprint.coverage, np.ones(survey.footprint.size)
    raw = (
        survey.footprint,
        fit.observed,
        sums / (expected * fit.dipole_factor),
        spreads,
        filled(survey.counts, variance),
    )
    before = _estimators(*raw, one, 0 * one)
    corrected = _estimators(*raw, correction.multiplicative, correction.additive)

    mocks = min(mocks, MAX_MOCKS)
    estimates = {
        name: _clean(estimators, old, new, mocks, n_sigma, stream(seed, "redshift fluctuations", name))
        for name, old, new in zip(ESTIMATORS, before, corrected, strict=True)
    }
    return RedshiftFluctuations(estimates, shot_noise_removed=spreads is not None)


def _estimators(
    footprint: Footprint,
    count: Observation,
    sums: Floats,
    spreads: Floats | None,
    occupied: Booleans,
    multiplicative: Floats,
    additive: Floats,
) -> list[Observation]:
    """Each with its shot noise. What is subtracted is given the sample's mean redshift, as in `run`."""
    divided, sums = count.divided_by(multiplicative), sums / multiplicative
    assert divided.noise is not None
    centred = sums - footprint.mean(sums) / footprint.mean(divided.density) * divided.density
    density = divided.density - additive
    local = np.where(occupied & (density > LEAST_LEFT * divided.density), density, np.nan)
    norms: tuple[Floats | float, ...] = (local, footprint.mean(density))
    return [
        Observation(
            centred / norm, None if spreads is None else np.nan_to_num(spreads[i] * divided.noise / norm**2)
        )
        for i, norm in enumerate(norms)
    ]


def _clean(
    estimators: Estimators,
    raw: Observation,
    corrected: Observation,
    mocks: int,
    n_sigma: float,
    rng: np.random.Generator,
) -> RedshiftEstimate:
    """The mocks are Gaussian, with the cleaned map's smooth spectrum and each pixel's own noise."""
    survey, spectra, meter = estimators.survey, estimators.spectra, estimators.trend_meter
    footprint, transforms, noise = survey.footprint, spectra.transforms, corrected.noise
    old, values, occupied = (
        np.nan_to_num(raw.density),
        np.nan_to_num(corrected.density),
        ~np.isnan(corrected.density),
    )
    smooth = measure_spectrum(Observation(values, noise), survey.templates, spectra, survey.frame)
    spectrum = smooth.cl
    white = 0.0 if noise is None else spectra.shot_noise(noise) / footprint.power_fraction
    regression, amplitudes = (
        Regression(transforms, survey.templates, spectrum + white),
        transforms.amplitudes(spectrum),
    )
    seeds = rng.integers(2**63, size=mocks)

    def mock(seed: int) -> Floats:
        own = np.random.default_rng(seed)
        sky = transforms.gaussian_field(amplitudes, own)
        return sky if noise is None else sky + np.sqrt(noise) * own.standard_normal(len(sky))

    # The map's mean takes some of the shot noise that is subtracted, as it does for the density.
    lost = lost_to_means(spectra, spectra, estimators.bandpowers).sum(axis=1)

    def bandpowers(values: Floats, noise: Floats | None = noise) -> Floats:
        given_back = 0.0 if noise is None else lost * spectra.shot_noise(noise) / footprint.power_fraction
        return estimators.bandpowers(spectra(values, noise)) + given_back

    def without_templates(values: Floats) -> Floats:
        return values - regression.detect(values, n_sigma)[1] @ survey.templates

    def as_density(values: Floats) -> Floats:
        return 1 + footprint.centre(values)  # so that a contrast is a change in redshift

    # The projections of a Gaussian map are Gaussian, with a covariance that the spectrum and the noise give.
    filters = regression.filters
    spread = np.array([transforms.filter(row / footprint.pixel_area, spectrum) for row in filters])
    expected = filters @ (spread if noise is None else spread + noise * filters).T
    regression.calibrate(rng.multivariate_normal(np.zeros(len(filters)), expected, NULL_DRAWS, "ignore"))
    active, slopes = regression.detect(values, n_sigma)
    fitted = slopes @ survey.templates
    cleaned = np.where(occupied, values - fitted, 0)
    reference, after, plain_trends, cleaned_trends = [], [], [], []
    for sky in map(mock, seeds):
        again = without_templates(sky + fitted)
        reference.append(bandpowers(sky))
        after.append(bandpowers(again))
        plain_trends.append(meter(as_density(sky)))
        cleaned_trends.append(meter(as_density(again)))
    loss = OverCleaning.from_mocks(np.array(after), np.array(reference))
    covariance = np.atleast_2d(np.cov(after, rowvar=False)) + np.diag(loss.power_error**2)
    tests = template_tests(
        meter,
        meter(as_density(old)),
        meter(as_density(cleaned)),
        uncontaminated=Trends.stacked(plain_trends),
        cleaned_mocks=Trends.stacked(cleaned_trends),
    )
    bands = {
        "before": bandpowers(old, raw.noise),
        "after": (measured := bandpowers(cleaned)),
        "debiased": loss.correct(measured)[0],
        "debiased_error": np.sqrt(np.diag(covariance)),
    }
    fit = active, slopes, regression.errors(active)
    values = np.where(occupied, cleaned, np.nan)
    return RedshiftEstimate(values, mocks, smooth.detection.gaps, *fit, tests, bands, covariance)
