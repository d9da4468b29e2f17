"""`clean_map`: the work of `hybrid-mpi clean` on arrays, in this process."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybrid_mpi.analysis.observed.bandpowers import MeasuredBandpowers
from hybrid_mpi.analysis.observed.findings import conclude
from hybrid_mpi.analysis.observed.fit import check_mean_count, fit_map, fitted_scenario
from hybrid_mpi.analysis.observed.maps import corrected_maps
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.survey.preparation import prepare_survey
from hybrid_mpi.workflows.array_input import raw_survey
from hybrid_mpi.workflows.forecast import Forecast, in_order
from hybrid_mpi.workflows.shells import SCENARIO, for_cleaning

# Keys that would name a file, or contradict an argument.
_ARGUMENTS = {
    "sky": ("nside", "mask", "counts", "spectrum", "mock_maps"),
    "clean": ("method", "mean_count", "mean_count_error", "catalogue", "shells"),
}


@dataclass(frozen=True, eq=False)
class CleanedMap:
    """Maps are full-sky and RING. Outside the footprint `mask` is 0, and the others are UNSEEN."""

    corrected: Floats  # counts/multiplicative − additive
    delta: Floats
    weights: Floats  # corrected/counts; UNSEEN in an empty pixel
    smooth_weights: Floats
    multiplicative: Floats
    additive: Floats
    mask: Floats
    bandpowers: MeasuredBandpowers
    summary: dict[str, Any]  # as summary.json; read its "warnings"


def clean_map(
    counts: ArrayLike,
    mask: ArrayLike,
    templates: Mapping[str, ArrayLike],
    *,
    seed: int,
    method: str = "adaptive",
    mocks: int = 200,
    count_variance: ArrayLike | None = None,
    mean_count: float | None = None,
    mean_count_error: float = 0.0,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
) -> CleanedMap:
    """Clean a map of galaxy counts, and measure the errors on `mocks` mocks that match it.

    All maps are full-sky HEALPix arrays in RING order, of one Nside and one frame. `mask` is the observed
    share of each pixel. `count_variance` is Σw² where the galaxies are weighted. `mean_count` is an external
    n̄, for a whole pixel. `settings` holds further tables of a config, such as {"sky": {"rescale": "none"}}.
    Raises InputError for bad input.
    """
    tables = dict(settings or {})
    sample = {"method": method, "mean_count": mean_count, "mean_count_error": mean_count_error}
    config = _config(tables, {"seed": seed, "mocks": mocks}, sample, nside=_nside(counts))
    survey = prepare_survey(raw_survey(counts, mask, templates, count_variance, config.sky), config)
    check_mean_count(config, survey)
    pipeline = Pipeline(config, survey)
    pipeline.calibrate()
    fit = fit_map(pipeline)
    forecast = Forecast(pipeline, fitted_scenario(fit, survey))
    for mock in range(config.mocks):
        forecast.run(SCENARIO, mock)
    uncontaminated = [forecast.null_trends(index) for index in range(config.hybrid.null_mocks)]
    findings, maps = (
        conclude(forecast, fit, in_order([forecast.trials]), uncontaminated),
        corrected_maps(survey, fit),
    )
    return CleanedMap(
        corrected=maps.full_sky(maps.counts),
        delta=maps.full_sky(maps.delta),
        weights=maps.full_sky(maps.weights),
        smooth_weights=maps.full_sky(maps.smooth_weights),
        multiplicative=maps.full_sky(maps.multiplicative),
        additive=maps.full_sky(maps.additive),
        mask=survey.footprint.expand(survey.footprint.coverage),
        bandpowers=findings.bandpowers,
        summary=findings.summary,
    )


def _nside(counts: ArrayLike) -> int:
    shape = np.shape(counts)
    nside = round((shape[0] / 12) ** 0.5) if shape else 0
    if shape != (12 * nside**2,):
        raise InputError(f"counts: has shape {shape}, but a full-sky HEALPix map has 12·Nside² values.")
    return nside


def _config(tables: dict[str, Any], top: dict[str, Any], sample: dict[str, Any], nside: int) -> Config:
    faults = [key for key, table in tables.items() if key == "templates" or not isinstance(table, Mapping)]
    faults = faults or [
        f"{t}.{key}" for t, keys in _ARGUMENTS.items() for key in keys if key in tables.get(t, {})
    ]
    if faults:
        raise InputError(
            *(f"settings: {key} cannot be set here; use clean_map's arguments." for key in faults)
        )
    # The counts are no file, but sky.rescale is valid only beside a source for them.
    sky = {**tables.get("sky", {}), "nside": nside, "counts": "counts"}
    return for_cleaning(
        config_from_table(tables | top | {"sky": sky, "clean": {**tables.get("clean", {}), **sample}})
    )
