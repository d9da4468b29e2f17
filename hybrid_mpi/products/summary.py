"""summary.json: a cleaning's result as plain data. Its keys are public, and the docs list them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from hybrid_mpi.analysis.shifts.outcome import as_summary
from hybrid_mpi.cleaning.comparison import ComparedMethod
from hybrid_mpi.cleaning.dipole import fitted_vector
from hybrid_mpi.cleaning.redshifts import RedshiftEstimate
from hybrid_mpi.cleaning.result import CleanedShell, Cleaning, CorrectedShell, JointCleaning, WeightedShell
from hybrid_mpi.cleaning.spectra import STAGES, Estimates, MeasuredBandpowers
from hybrid_mpi.cleaning.trend_tests import Finding, NullTest
from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.experiment.trends import TrendMeter


def _correction(shell: CorrectedShell) -> dict[str, Any]:
    fit, survey, footprint = shell.fit, shell.observed.survey, shell.maps.footprint
    return {
        "warnings": shell.warnings,
        "method": fit.method,
        "seed": shell.observed.config.seed,
        "flags": shell.flags,
        "diagnostics": fit.correction.diagnostics,
        "footprint": {
            "nside": footprint.nside,
            "frame": survey.frame,
            "pixels": footprint.size,
            "square_degrees": footprint.square_degrees,
            "f_sky": footprint.f_sky,
            "masked": shell.observed.record.masked,
            "empty_fraction": footprint.mean(shell.maps.empty),
        },
        "hot_pixels": shell.observed.record.hot_pixels,
        "mean_count": {
            "value": fit.mean_count,
            "error": fit.external_mean_error if fit.external_mean else None,
            "external": fit.external_mean is not None,
            "observed": fit.observed_mean,
        },
        "clustering_taken": shell.clustering_taken,
        "outside_correlations": shell.observed.outside_correlations,
        "notes": shell.notes,
        **({"dipole": fitted_vector(fit, footprint)} if fit.dipole else {}),
    }


def weights_summary(shell: WeightedShell) -> dict[str, Any]:
    """The entries of a `shell_summary` that need no forecast."""
    templates = {
        name: {"active": active, "before": {"rms": before}, "after": {"rms": after}}
        for (name, (before, after)), active in zip(shell.trends.items(), shell.fit.active, strict=True)
    }
    return plain(_correction(shell) | {"templates": templates})


def shell_summary(shell: CleanedShell) -> dict[str, Any]:
    """What is found of one map, without the entries that describe a folder."""
    tests, bins, meter = shell.tests, shell.correlation, shell.observed.pipeline.estimators.trend_meter
    summary = _correction(shell) | {
        "mocks": len(shell.mocks),
        "templates": {
            name: {key: value for key, value in vars(own).items() if value is not None}
            for name, own in shell.templates.items()
        },
        tests.zone_kind: {label: {"area": area} for label, area in tests.zone_areas.items()},
        "verdict": tests.verdict,
        "groups": shell.groups,
        "interactions": shell.interactions,
        "bandpowers": _bands(shell.bandpowers),
        "correlation": {"theta": bins.theta, "lower": bins.lower, "upper": bins.upper, **_stages(bins)}
        | {"doubts": bins.doubts, "integral_constraint": bins.integral_constraint},
        "forecast": shell.expected,
        "shifts": as_summary(shell.shifts),
    }
    _enter_tests(summary, [*tests.templates, *tests.further], meter)
    if shell.dipole:
        summary["dipole"] = shell.dipole
    if shell.comparison:
        summary["comparison"] = {name: _compared(own) for name, own in shell.comparison.items()}
        summary["leave_out"] = shell.left_out
    if shell.redshifts:
        estimates = {name: _redshifts(own, meter) for name, own in shell.redshifts.estimates.items()}
        summary["redshift_fluctuations"] = {
            "shot_noise_removed": shell.redshifts.shot_noise_removed,
            **estimates,
        }
    return plain(summary)


def overview_summary(cleaning: Cleaning, shells: Mapping[str, Any]) -> dict[str, Any]:
    """What stands above the summaries of the `shells`."""
    record = cleaning.surveys.record
    summary: dict[str, Any] = {"warnings": cleaning.all_warnings, "shells": shells, "notes": record.notes}
    summary |= plain({"verdict": cleaning.verdict})
    if cleaning.joint:
        summary["pair_tests"] = plain({test.name: _outcome(test) for test in cleaning.pair_tests})
        summary |= {"spectra": plain(_pairs(cleaning, cleaning.joint)), "input_hashes": record.hashes}
    return summary


def _outcome(test: NullTest[Finding]) -> dict[str, Any]:
    return {"trend": test.trend, "before": test.before, "after": test.after}


def _enter_tests(summary: dict[str, Any], tests: Iterable[NullTest[Finding]], meter: TrendMeter) -> None:
    for test in tests:
        entry = summary
        for key in test.place:
            entry = entry.setdefault(key, {})
        entry |= _outcome(test)
    for name, centres in zip(meter.names, meter.centres, strict=True):
        summary["templates"][name]["bin_centres"] = centres


def _stages(found: Estimates) -> dict[str, Any]:
    values = {stage: getattr(found, stage) for stage in STAGES}
    transfer = {key: getattr(found, key) for key in ("transfer", "transfer_error", "pivot")}
    return values | {f"{stage}_error": found.error(stage) for stage in STAGES} | transfer


def _bands(bands: MeasuredBandpowers) -> dict[str, Any]:
    return {"lower": bands.lower, "upper": bands.upper, **_stages(bands), "doubts": bands.doubts}


def _compared(found: ComparedMethod | str) -> dict[str, Any]:
    if isinstance(found, str):
        return {"failure": found}
    return {
        "flags": found.flags,
        "remaining": found.tests.verdict.remaining,
        "templates": {
            test.name: {"trend": test.trend, "rms": test.after.rms, "p_value": test.after.p_value}
            for test in found.tests.templates
        },
        "bandpowers": _bands(found.bandpowers),
        "difference": found.difference,
        **({"dipole": found.dipole} if found.dipole else {}),
    }


def _redshifts(found: RedshiftEstimate, meter: TrendMeter) -> dict[str, Any]:
    rows = zip(meter.names, found.active, found.slopes, found.slope_errors, strict=True)
    summary = {
        "mocks": found.mocks,
        "undetected": found.undetected,
        "templates": {name: {"active": a, "slope": slope, "slope_error": e} for name, a, slope, e in rows},
        "bandpowers": found.bandpowers,
    }
    _enter_tests(summary, found.tests, meter)
    return summary


def _pairs(cleaning: Cleaning, joint: JointCleaning) -> dict[str, Any]:
    first = next(iter(joint.spectra.pairs.values()))
    return {
        "mocks": joint.spectra.mocks,
        "lower": first.lower,
        "upper": first.upper,
        "pairs": {pair_label(pair): _stages(bands) for pair, bands in joint.spectra.pairs.items()},
        "shared": {pair_label(pair): value for pair, value in cleaning.surveys.shared.items()},
        "shifts": as_summary(joint.shifts),
    }


def plain(value: Any) -> Any:
    """What JSON can hold: tables for dataclasses, lists for arrays, and None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
