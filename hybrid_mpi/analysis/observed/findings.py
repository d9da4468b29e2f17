"""Everything that one map's cleaning has found."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.amplitudes import Amplitudes
from hybrid_mpi.analysis.observed.bandpowers import MeasuredBandpowers, band_forecast, measure_bandpowers
from hybrid_mpi.analysis.observed.cautions import cautions
from hybrid_mpi.analysis.observed.comparison import difference
from hybrid_mpi.analysis.observed.correlation import MeasuredCorrelation, measure_correlation
from hybrid_mpi.analysis.observed.doubts import Doubts, split_is_unknown
from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.analysis.observed.forecast_shifts import forecast_shifts
from hybrid_mpi.analysis.observed.further_tests import FurtherTests
from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.analysis.observed.null_tests import null_tests
from hybrid_mpi.analysis.observed.redshifts import RedshiftFindings
from hybrid_mpi.analysis.observed.verdict import remnants, verdict
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.trends import TrendMeter, Trends
from hybrid_mpi.survey.prepared import InputRecord


@dataclass(frozen=True, eq=False)
class Findings:
    bandpowers: MeasuredBandpowers
    correlation: MeasuredCorrelation
    summary: dict[str, Any]  # plain data, as summary.json holds it
    redshifts: RedshiftFindings | None = None


class _Assessment:
    """One method's fit of the map, held against its mocks. Raises RunError if too few of those are sound."""

    def __init__(self, pipeline: Pipeline, name: str, fit: Fit, rows: Rows, uncontaminated: Trends) -> None:
        with rows._opened():
            self.fit, self.forecast = fit, (forecast := Forecast.read(rows, name))
        if len(forecast) <= forecast.total / 2:
            raise RunError(
                f"The method {name!r} diverges on {forecast.total - len(forecast)} of {forecast.total} "
                "mocks of this map, so its errors cannot be measured. Choose another clean.method."
            )
        self._estimators, self._uncontaminated = pipeline.estimators, uncontaminated
        assert self._estimators.meter is not None
        self.meter: TrendMeter = self._estimators.meter
        self.doubts = Doubts(self._estimators, fit, forecast, pipeline.config.seed)
        self.bands = measure_bandpowers(self._estimators, pipeline.config.clean, fit, forecast, self.doubts)

    @cached_property
    def flags(self) -> list[str]:
        fit, estimators, flags = self.fit, self._estimators, self.fit.correction.flags
        before = estimators.spectra(fit.observed.density, fit.observed.noise)
        after = estimators.cleaned_spectrum(fit.cleaned, fit.correction)
        if estimators.made_worse(fit.observed, before, fit.cleaned, after):
            flags |= Flag.MADE_WORSE
        if split_is_unknown(fit, self.forecast):
            flags |= Flag.SPLIT_UNKNOWN
        return [str(flag.name).lower() for flag in flags]

    @cached_property
    def tests(self) -> dict[str, Any]:
        survey = self._estimators.survey
        before, after = self.meter(self.fit.observed.density), self.meter(self.fit.cleaned.density)
        mocks = {"uncontaminated": self._uncontaminated, "cleaned_mocks": self.forecast.trends}
        further = FurtherTests(self.meter, before, after, **mocks)
        return {
            "templates": dict(zip(survey.names, null_tests(self.meter, before, after, **mocks), strict=True)),
            "null_tests": further.of_terms(),
            "pieces" if survey.regions is None else "regions": further.of_zones(
                self._estimators, self.fit.cleaned
            ),
        }

    def beside(self, main: "_Assessment") -> dict[str, Any]:
        unit = (main.fit.cleaned_mean / main.fit.mean_count) ** 2
        trends = {
            name: {"trend": found["trend"], **{key: found["after"][key] for key in ("rms", "p_value")}}
            for name, found in self.tests["templates"].items()
        }
        return {
            "flags": self.flags,
            "remaining": remnants(self.tests),
            "templates": trends,
            "bandpowers": self.bands.as_table(),
            "difference": difference(self.bands, self.forecast, main.bands, main.forecast, unit),
        }


def conclude(
    pipeline: Pipeline,
    account: InputRecord,
    fits: Mapping[str, Fit | RunError],
    maps: CorrectedMaps,
    rows: Rows,
    uncontaminated: Trends,
) -> Findings:
    """`pipeline` wrote the forecast's `rows`. `fits` are by method; one that is compared may have failed."""
    config, survey, footprint = pipeline.config, pipeline.survey, pipeline.survey.footprint
    fit = fits[config.clean.method]
    assert isinstance(fit, Fit)
    main = _Assessment(pipeline, config.clean.method, fit, rows, uncontaminated)
    forecast, tests, scenario = main.forecast, main.tests, config.scenarios[SCENARIO]
    amplitudes = Amplitudes(survey, main.meter.regression, config.clean, fit, forecast)
    fitted = zip(survey.names, amplitudes.of_templates(), strict=True)
    correlation = measure_correlation(pipeline, fit, forecast, rows, main.doubts)
    summary = {
        "method": config.clean.method,
        "seed": config.seed,
        "mocks": len(forecast),
        "flags": main.flags,
        "diagnostics": fit.correction.diagnostics,
        "footprint": {
            "nside": footprint.nside,
            "frame": survey.frame,
            "pixels": footprint.size,
            "square_degrees": footprint.square_degrees,
            "f_sky": footprint.f_sky,
            "masked": account.masked,
            "empty_fraction": footprint.mean(maps.empty),
        },
        "mean_count": {
            "value": fit.mean_count,
            "error": config.clean.mean_count_error if config.clean.mean_count else None,
            "external": config.clean.mean_count is not None,
            "observed": fit.observed_mean,
        },
        **tests,
        "templates": {name: found | tests["templates"][name] for name, found in fitted},
        "verdict": verdict(tests, fit, every_product=main.meter.terms.complete),
        "groups": amplitudes.of_groups(),
        "interactions": amplitudes.of_interactions(),
        "bandpowers": main.bands.as_table(),
        "correlation": correlation.as_table(),
        "forecast": scenario.model_dump(include={"epsilon", "beta"})
        | {
            "maps": [key for key in ("multiplicative", "additive") if getattr(scenario, key)],
            "diverged_mocks": forecast.diverged,
            "wild_mocks": forecast.wild,
            "split_unknown_share": forecast.share(Flag.SPLIT_UNKNOWN),
        }
        | band_forecast(forecast),
        "shifts": forecast_shifts(rows),
    }
    if config.clean.compare:
        summary["comparison"] = {
            name: _compared(pipeline, name, own, rows, uncontaminated, main) for name, own in fits.items()
        }
    warnings = [*account.warnings, *cautions(summary, config.sky, fit, forecast)]
    return Findings(main.bands, correlation, plain({"warnings": warnings, **summary, "notes": account.notes}))


def _compared(
    pipeline: Pipeline, name: str, fit: Fit | RunError, rows: Rows, uncontaminated: Trends, main: _Assessment
) -> dict[str, Any]:
    if isinstance(fit, RunError):
        return {"failure": str(fit)}
    try:
        return (main if fit is main.fit else _Assessment(pipeline, name, fit, rows, uncontaminated)).beside(
            main
        )
    except RunError as error:
        return {"failure": str(error)}


def plain(value: Any) -> Any:
    """What JSON can hold: lists for arrays, and None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
