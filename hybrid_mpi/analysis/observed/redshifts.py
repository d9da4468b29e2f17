"""The redshift fluctuations of an observed catalogue: corrected maps, null tests and spectra."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.null_tests import null_tests
from hybrid_mpi.analysis.observed.verdict import FAILED
from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.experiment.measurements import ESTIMATORS
from hybrid_mpi.experiment.stages import Estimators
from hybrid_mpi.experiment.trends import Trends
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.over_cleaning import OverCleaning
from hybrid_mpi.sky.redshift import filled
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.observed_spectrum import measure_spectrum

MAX_MOCKS = 100  # rank 0 runs them alone
LEAST_LEFT = 0.1  # estimator I has no value where the additive correction leaves less of the count


@dataclass(frozen=True, eq=False)
class RedshiftFindings:
    maps: dict[str, Floats]  # by estimator; NaN where it has no value
    covariances: dict[str, Floats]  # of the debiased bandpowers
    summary: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def clean_redshifts(
    estimators: Estimators,
    fit: Fit,
    sums: Floats,
    spreads: Floats | None,
    *,
    mocks: int,
    n_sigma: float,
    seed: int,
) -> RedshiftFindings:
    """`sums` is Σw(z − z̄), in counts; `spreads` is each estimator's mean (z − z̄)², for its shot noise.

    The galaxies get the density's correction. Systematics also shift their mean redshift, which no correction
    of the density knows, so each estimator then loses the templates that stand out in it.
    """
    survey, correction = estimators.survey, fit.correction
    assert survey.counts is not None
    variance = survey.counts if survey.count_variance is None else survey.count_variance
    expected, one = fit.observed_mean * survey.footprint.coverage, np.ones(survey.footprint.size)
    raw = survey.footprint, fit.observed, sums / expected, spreads, filled(survey.counts, variance)
    before = _estimators(*raw, one, 0 * one)
    corrected = _estimators(*raw, correction.multiplicative, correction.additive)

    found = RedshiftFindings({}, {}, {"shot_noise_removed": spreads is not None})
    for name, old, new in zip(ESTIMATORS, before, corrected, strict=True):
        cleaned, found.covariances[name], found.summary[name] = _clean(
            estimators, old, new, min(mocks, MAX_MOCKS), n_sigma, stream(seed, "redshift fluctuations", name)
        )
        found.maps[name] = np.where(np.isnan(new.density), np.nan, cleaned)
        if gaps := found.summary[name]["undetected"]:
            found.notes.append(
                f"The redshift fluctuations (estimator {name}) are not detected at ℓ = "
                f"{' and '.join(f'{low}–{high}' for low, high in gaps)}. Their errors there allow for as "
                "much signal as the noise could hide, and are up to about twice those of noise alone."
            )
        if left := [key for key, test in found.summary[name]["templates"].items() if test["trend"] in FAILED]:
            found.warnings.append(
                f"The redshift fluctuations (estimator {name}) still follow {', '.join(left)}."
            )
    return found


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
) -> tuple[Floats, Floats, dict[str, Any]]:
    """The mocks are Gaussian, with the cleaned map's smooth spectrum and each pixel's own noise."""
    survey, spectra, meter = estimators.survey, estimators.spectra, estimators.meter
    assert meter is not None
    footprint, transforms, noise = survey.footprint, spectra.transforms, corrected.noise
    old, values, occupied = (
        np.nan_to_num(raw.density),
        np.nan_to_num(corrected.density),
        ~np.isnan(corrected.density),
    )
    smooth = measure_spectrum(Observation(values, noise), survey.templates, spectra, n_sigma)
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

    def bandpowers(values: Floats, noise: Floats | None = noise) -> Floats:
        return estimators.bandpowers(spectra(values, noise))

    def without_templates(values: Floats) -> Floats:
        return values - regression.detect(values, n_sigma)[1] @ survey.templates

    def as_density(values: Floats) -> Floats:
        return 1 + footprint.centre(values)  # so that a contrast is a change in redshift

    regression.calibrate(np.array([regression.project(mock(seed)) for seed in seeds]))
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
    tests = null_tests(
        meter,
        meter(as_density(old)),
        meter(as_density(cleaned)),
        uncontaminated=Trends.stacked(plain_trends),
        cleaned_mocks=Trends.stacked(cleaned_trends),
    )
    rows = zip(survey.names, active, slopes, regression.errors(active), tests, strict=True)
    summary = {
        "mocks": mocks,
        "undetected": smooth.detection.gaps,
        "templates": {
            name: {"active": a, "slope": s, "slope_error": e} | test for name, a, s, e, test in rows
        },
        "bandpowers": {
            "before": bandpowers(old, raw.noise),
            "after": (measured := bandpowers(cleaned)),
            "debiased": loss.correct(measured)[0],
            "debiased_error": np.sqrt(np.diag(covariance)),
        },
    }
    return cleaned, covariance, summary
