"""Holds the fits against their forecast: spectra, errors, null tests and warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hybrid_mpi.cleaning.amplitudes import AmplitudeEstimator
from hybrid_mpi.cleaning.cautions import NO_ERRORS, cautions, correction_cautions, too_few_mocks
from hybrid_mpi.cleaning.comparison import ComparedMethod, LeftOut, difference
from hybrid_mpi.cleaning.dipole import blaming_a_dipole, measure_dipole
from hybrid_mpi.cleaning.fit import MapFit, ShellFit
from hybrid_mpi.cleaning.fit_uncertainty import FitUncertainty, split_is_unknown
from hybrid_mpi.cleaning.forecast import Forecast, ShellMocks, expected_errors, forecast_shifts
from hybrid_mpi.cleaning.null_tests import NullTests, null_tests
from hybrid_mpi.cleaning.redshifts import RedshiftFluctuations, clean_redshifts
from hybrid_mpi.cleaning.result import CleanedShell, Cleaning, Corrections, JointCleaning, WeightedShell
from hybrid_mpi.cleaning.spectra import FitWithMocks, MeasuredBandpowers, MeasuredSpectra, SpectrumEstimator
from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.cleaning.template_structure import ClusteringTaken, clustering_taken
from hybrid_mpi.cleaning.theory_tests import pair_tests, shape_test
from hybrid_mpi.cleaning.trend_tests import Finding, NullTest
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import begin_step, tracked
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.experiment.stages import cleaned_spectrum, made_worse
from hybrid_mpi.experiment.trends import trend_sizes
from hybrid_mpi.sky.binning import Binning
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms


def assess(surveys: Surveys, fits: Sequence[ShellFit], forecasts: Sequence[Forecast]) -> Cleaning:
    """Turn the fits and their mocks into spectra, errors and null tests.

    There is one forecast, unless the shells are not measured together: then each has its own.
    """
    outside = {name: own.field.observation for name, own in surveys.outside.items()}
    shells, joint, warnings, between = {}, None, [], []
    for forecast in forecasts:
        theory = forecast.theory.spectra if forecast.theory else {}
        members = {fit.shell.name: fit for fit in fits if fit.shell.name in forecast.shell_rows}
        main = {name: _with_mocks(fit, fit.main, forecast) for name, fit in members.items()}
        estimator = SpectrumEstimator(
            forecast, main, outside, list(_alternatives(surveys, members, forecast))
        )
        spectra = estimator.bandpowers()
        for name, fit in members.items():
            shell = _assess_shell(fit, main[name], forecast, estimator, spectra)
            shell = replace(shell, tests=shell.tests.including(_shape_test(shell, theory)))
            own = [] if surveys.joint else too_few_mocks(spectra.mocks)
            shells[name] = replace(shell, warnings=[*cautions(shell), *own])
        if surveys.joint:
            shifts, inputs = forecast_shifts(forecast.rows), estimator.likelihood_inputs(spectra, surveys)
            joint = JointCleaning(spectra, shifts, forecast.experiment.config, inputs)
            warnings += [*forecast.experiment.warnings, *too_few_mocks(spectra.mocks)]
            redshifts = {shell.name: shell.redshifts for shell in surveys.shells if shell.redshifts}
            smooth = {
                name: fit.shell.survey.spectrum * fit.main.mock_unit**2 for name, fit in members.items()
            }
            between = pair_tests(spectra, redshifts, theory, smooth)
            warnings += [test.warning for test in between if test.failed]
    warnings = [*surveys.record.warnings, *warnings]
    return Cleaning(surveys=surveys, shells=shells, joint=joint, warnings=warnings, pair_tests=between)


def assess_weights(surveys: Surveys, fits: Sequence[ShellFit]) -> Corrections[WeightedShell]:
    """What can be said without a forecast: how large the trends were, and how large they are now."""
    shells = {}
    for fit in fits:
        survey, main, trends = fit.shell.survey, fit.main, {}
        given = (
            survey.footprint,
            fit.shell.config.clean.trend_bins,
            main.observed.density,
            main.cleaned.density,
        )
        for row, name in enumerate(tracked(survey.names, "Measuring the trends")):
            before, after = trend_sizes(survey.templates[row], *given)
            trends[name] = before, after
        shell = WeightedShell(
            observed=fit.shell,
            fit=main,
            maps=fit.maps,
            flags=_flags(fit, main),
            clustering_taken=_clustering_taken(fit),
            notes=fit.shell.record.notes,
            trends=trends,
        )
        shells[fit.shell.name] = replace(shell, warnings=correction_cautions(shell))
    return Corrections(surveys=surveys, shells=shells, warnings=[*surveys.record.warnings, NO_ERRORS])


def _shape_test(shell: CleanedShell, spectra: Mapping[Pair, Floats]) -> NullTest[Finding] | str:
    """The test against theory's shape, or else what the verdict says of its absence."""
    name, survey, unit = shell.observed.name, shell.observed.survey, shell.fit.mock_unit**2
    if (theory := spectra.get((name, name))) is None:
        return "the spectrum's shape, which needs a shell's redshift and CAMB"
    noise = survey.footprint.pixel_area * survey.footprint.f_sky / survey.footprint.power_fraction
    test = shape_test(
        shell.bandpowers, theory, unit * survey.spectrum, unit * noise / (survey.mean_count or np.inf)
    )
    return test or "the spectrum's shape, for which there are too few bands"


def _clustering_taken(fit: ShellFit) -> dict[str, ClusteringTaken]:
    binning, main = Binning(fit.shell.survey.footprint), fit.main
    cleaned = binning.coarsened(main.cleaned).divided_by(main.cleaned_mean / main.observed_mean)
    return clustering_taken(fit.shell.survey.binned(binning), binning.coarsened(main.observed), cleaned)


def _assess_shell(
    fit: ShellFit,
    main: FitWithMocks,
    forecast: Forecast,
    estimator: SpectrumEstimator,
    spectra: MeasuredSpectra,
) -> CleanedShell:
    name = fit.shell.name
    pipeline, bands = forecast.experiment.shells[name], spectra.pairs[name, name]
    amplitudes, redshifts = AmplitudeEstimator(fit.calibrated, main.fit, main.mocks), _redshifts(fit)
    flags, tests = _flags(fit, main.fit, main.mocks), _null_tests(fit, main)
    tests = blaming_a_dipole(
        tests, fit.calibrated, main.fit, lambda x: _null_tests(fit, replace(main, fit=x))
    )
    dipole = measure_dipole(fit.calibrated, main.fit, main.mocks, forecast.shell_rows[name])
    itself = ComparedMethod(
        flags, tests, bands, difference(bands, main.mocks, bands, main.mocks, 1.0), dipole
    )
    comparison = {main.fit.method: itself, **dict(_compared(fit, main, bands, forecast))}
    return CleanedShell(
        observed=fit.shell,
        fit=main.fit,
        maps=fit.maps,
        forecast_config=pipeline.config,
        mocks=main.mocks,
        flags=flags,
        templates=amplitudes.of_templates(),
        groups=amplitudes.of_groups(),
        interactions=amplitudes.of_interactions(),
        clustering_taken=_clustering_taken(fit),
        tests=tests,
        spectra=MeasuredSpectra({(name, name): bands}, bands.covariance("debiased"), spectra.mocks),
        correlation=estimator.correlation(name),
        expected=expected_errors(pipeline, main.mocks),
        shifts=forecast_shifts(forecast.shell_rows[name]),
        comparison=comparison if fit.shell.config.clean.compare else {},
        left_out=list(_left_out(fit, bands)),
        redshifts=redshifts,
        dipole=dipole,
        notes=[*fit.shell.record.notes, *(redshifts.notes if redshifts else [])],
    )


def _with_mocks(fit: ShellFit, own: MapFit | RunError, forecast: Forecast) -> FitWithMocks:
    """Raises RunError if the method failed on the map, or if too few of its mocks are sound."""
    if isinstance(own, RunError):
        raise own
    with (rows := forecast.shell_rows[fit.shell.name])._opened():
        mocks = ShellMocks.read(rows, own.method)
    mocks.require_enough(own.method)
    return FitWithMocks(
        own, mocks, FitUncertainty(fit.calibrated.estimators, own, mocks, fit.shell.config.seed)
    )


def _alternatives(
    surveys: Surveys, fits: Mapping[str, ShellFit], forecast: Forecast
) -> Iterator[SpectrumEstimator]:
    """Estimate the spectra by each compared method whose difference joins the covariance."""
    outside = {name: own.field.observation for name, own in surveys.outside.items()}
    for method in next(iter(fits.values())).compared if surveys.config.clean.compare_in_covariance else ():
        try:
            own = {name: _with_mocks(fit, fit.compared[method], forecast) for name, fit in fits.items()}
            yield SpectrumEstimator(forecast, own, outside)
        except RunError as error:
            surveys.record.warnings.append(f"The covariance lacks the difference from {method!r}. {error}")


def _null_tests(fit: ShellFit, own: FitWithMocks) -> NullTests:
    begin_step("Running the null tests")
    return null_tests(fit.calibrated.estimators, own.fit, fit.uncontaminated, own.mocks.trends)


def _flags(shell: ShellFit, fit: MapFit, mocks: ShellMocks | None = None) -> list[str]:
    survey, spectra, flags = shell.shell.survey, shell.calibrated.spectra, fit.correction.flags
    observed, cleaned = fit.observed, fit.cleaned
    if survey.for_weights:
        spectra = PseudoSpectra(Transforms((binning := Binning(survey.footprint)).footprint))
        observed, cleaned = binning.coarsened(observed), binning.coarsened(cleaned)
    before, after = (
        spectra(observed.density, observed.noise),
        cleaned_spectrum(spectra, cleaned, fit.correction),
    )
    if made_worse(spectra, observed, before, cleaned, after):
        flags |= Flag.MADE_WORSE
    if mocks and split_is_unknown(fit, mocks):
        flags |= Flag.SPLIT_UNKNOWN
    return [str(flag.name).lower() for flag in flags]


def _compared(
    fit: ShellFit, main: FitWithMocks, main_bands: MeasuredBandpowers, forecast: Forecast
) -> Iterator[tuple[str, ComparedMethod | str]]:
    name = fit.shell.name
    for method, other in fit.compared.items():
        try:
            own = _with_mocks(fit, other, forecast)
        except RunError as error:
            yield method, str(error)
            continue
        bands = SpectrumEstimator(forecast, {name: own}).bandpowers().pairs[name, name]
        change = difference(bands, own.mocks, main_bands, main.mocks, main.fit.mock_unit**2)
        flags, tests = _flags(fit, own.fit, own.mocks), _null_tests(fit, own)
        dipole = measure_dipole(fit.calibrated, own.fit, own.mocks, forecast.shell_rows[name])
        yield method, ComparedMethod(flags, tests, bands, change, dipole)


def _left_out(fit: ShellFit, bands: MeasuredBandpowers) -> Iterator[LeftOut]:
    estimators = fit.calibrated.estimators
    for names, pseudo in fit.left_out.items():
        change = np.full_like(bands.after, np.nan)
        if pseudo is not None:
            change = estimators.bandpowers(pseudo - fit.main.spectrum(estimators, "after"))
        yield LeftOut(names, change, change / bands.error("debiased"))


def _redshifts(fit: ShellFit) -> RedshiftFluctuations | None:
    if (sums := fit.shell.redshift_sums) is None:
        return None
    config, estimators = fit.shell.config, fit.calibrated.estimators
    return clean_redshifts(
        estimators, fit.main, *sums, mocks=config.mocks, n_sigma=config.hybrid.n_sigma, seed=config.seed
    )
