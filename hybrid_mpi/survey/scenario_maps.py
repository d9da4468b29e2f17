"""The maps of contamination that scenarios give, on the survey's footprint."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError, attempt, suggest
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.config.sources import MapSource
from hybrid_mpi.sky.contamination import Contamination
from hybrid_mpi.survey.builtin import NAMES
from hybrid_mpi.survey.builtin_responses import RESPONSE_NAMES, builtin_response
from hybrid_mpi.survey.prepared import InputRecord, Survey

LARGE_ADDITIVE = 1.0  # an rms, in units of n̄


def load_scenario_maps(
    scenarios: Mapping[str, Scenario], survey: Survey, record: InputRecord
) -> dict[str, Contamination]:
    """Load the maps of each scenario that has any: a factor of mean 1, and an additive term of mean 0."""
    faults: list[str] = []
    found = {
        name: attempt(faults, partial(_load, f"scenarios.{name}", scenario, survey, record))
        for name, scenario in scenarios.items()
        if scenario.multiplicative or scenario.weights or scenario.additive or scenario.response
    }
    if faults:
        raise InputError(*faults)
    return {name: maps for name, maps in found.items() if maps}


def normalised(factor: Floats, term: Floats, survey: Survey) -> Contamination:
    return Contamination(factor / survey.footprint.mean(factor), survey.footprint.centre(term))


def _load(key: str, scenario: Scenario, survey: Survey, record: InputRecord) -> Contamination:
    factor: Floats = np.ones(survey.footprint.size)
    term: Floats = np.zeros(survey.footprint.size)
    if scenario.response:
        factor, term = _simulated(f"{key}.response", scenario.response, survey)
    if scenario.multiplicative:
        factor = factor * _read(scenario.multiplicative, f"{key}.multiplicative", survey, record, True)
    if scenario.weights:
        factor = factor / _read(scenario.weights, f"{key}.weights", survey, record, True)
    if scenario.additive:
        term = term + _read(scenario.additive, f"{key}.additive", survey, record, False)
    maps = normalised(factor, term, survey)
    factor_rms, term_rms = (
        np.sqrt(survey.footprint.mean(x**2)) for x in (maps.multiplicative - 1, maps.additive)
    )
    record.notes.append(
        f"{key}: a factor from {maps.multiplicative.min():.3g} to {maps.multiplicative.max():.3g}, "
        f"of rms {factor_rms:.3g}; an additive term of rms {term_rms:.3g} n̄."
    )
    if term_rms > LARGE_ADDITIVE:
        record.warnings.append(
            f"{key}.additive: its rms is {term_rms:.3g} times the galaxies' density. The unit is n̄: divide a "
            "map of counts by the galaxies' mean count."
        )
    return maps


def _read(source: MapSource, key: str, survey: Survey, record: InputRecord, positive: bool) -> Floats:
    from hybrid_mpi.files.maps.further import FurtherMap  # brings in the slow file readers

    further = FurtherMap(source, key, survey.footprint, survey.frame)
    values = further.values()
    if positive and values.min() <= 0:
        raise InputError(
            f"{further.where}: is zero or negative in {survey.footprint.locate(values <= 0, survey.frame)}. "
            "A factor must be positive: leave those pixels out of sky.mask, or add 1 to a contrast."
        )
    record.warnings += further.warnings
    record.hashes[key] = further.file.digest()
    return values


def _simulated(key: str, name: str, survey: Survey) -> tuple[Floats, Floats]:
    if name not in RESPONSE_NAMES:
        raise InputError(f"{key}: there is no response {name!r}. {suggest(name, RESPONSE_NAMES)}")
    if not set(NAMES) <= set(survey.names):
        raise InputError(
            f"{key}: is made from the built-in survey's templates. On your own survey, give a map as "
            "multiplicative, weights or additive."
        )
    return builtin_response(name, dict(zip(survey.names, survey.templates, strict=True)), survey.footprint)
