"""Everything that one map's cleaning has found. No I/O."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_mpi.analysis.observed.amplitudes import Amplitudes
from hybrid_mpi.analysis.observed.bandpowers import (
    STAGES,
    MeasuredBandpowers,
    band_forecast,
    measure_bandpowers,
)
from hybrid_mpi.analysis.observed.cautions import cautions
from hybrid_mpi.analysis.observed.fit import Fit
from hybrid_mpi.analysis.observed.forecast import Forecast
from hybrid_mpi.analysis.observed.null_tests import null_tests
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.config.for_cleaning import SCENARIO
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.trends import Trends
from hybrid_mpi.survey.account import Account


@dataclass(frozen=True, eq=False)
class Findings:
    bandpowers: MeasuredBandpowers
    summary: dict[str, Any]  # plain data, as summary.json holds it


def conclude(
    pipeline: Pipeline, account: Account, fit: Fit, forecast: Forecast, uncontaminated: Trends
) -> Findings:
    """`pipeline` ran the `forecast`."""
    config, survey, footprint = pipeline.config, pipeline.survey, pipeline.survey.footprint
    if len(forecast) <= forecast.diverged:
        raise RunError(
            f"The method {config.clean.method!r} diverges on {forecast.diverged} of {config.mocks} "
            "mocks of this map, so its errors cannot be measured. Choose another clean.method."
        )
    meter = pipeline.instruments.meter
    assert meter is not None
    amplitudes = Amplitudes(survey, meter.regression, config.clean, fit, forecast)
    bands = measure_bandpowers(pipeline.instruments, config.clean, fit, forecast)
    tests = null_tests(
        meter,
        fit.observed.density,
        fit.cleaned.density,
        uncontaminated=uncontaminated,
        cleaned_mocks=forecast.trends,
    )
    rows = zip(survey.names, amplitudes.of_templates(), tests, strict=True)
    summary = {
        "method": config.clean.method,
        "seed": config.seed,
        "mocks": len(forecast),
        "flags": [str(flag.name).lower() for flag in fit.correction.flags],
        "diagnostics": fit.correction.diagnostics,
        "footprint": {
            "nside": footprint.nside,
            "frame": survey.frame,
            "pixels": footprint.size,
            "square_degrees": footprint.square_degrees,
            "f_sky": footprint.f_sky,
            "masked": account.masked,
            "empty_fraction": footprint.mean(1.0 * (fit.observed.density == 0)),
        },
        "mean_count": {
            "value": fit.mean_count,
            "error": config.clean.mean_count_error if config.clean.mean_count else None,
            "external": config.clean.mean_count is not None,
            "observed": fit.observed_mean,
        },
        "templates": {name: fitted | tested for name, fitted, tested in rows},
        "groups": amplitudes.of_groups(),
        "bandpowers": {"lower": bands.lower, "upper": bands.upper}
        | {stage: getattr(bands, stage) for stage in STAGES}
        | {f"{stage}_error": bands.error(stage) for stage in STAGES},
        "forecast": config.scenarios[SCENARIO].model_dump(include={"epsilon", "beta"})
        | band_forecast(forecast),
    }
    warnings = [*account.warnings, *cautions(summary, config.sky, fit, forecast)]
    return Findings(bands, _plain({"warnings": warnings, **summary, "notes": account.notes}))


def _plain(value: Any) -> Any:
    """What JSON can hold: lists for arrays, and None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
