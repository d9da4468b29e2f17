"""From settings to a Survey: reads the files, or makes the built-in survey."""

from collections.abc import Mapping

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.resources import MapMemory
from hybrid_mpi.config.settings import SkySettings
from hybrid_mpi.config.sources import TemplateSource
from hybrid_mpi.files.limits import require_memory
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
from hybrid_mpi.survey.full_sky import extend_to_full_sky
from hybrid_mpi.survey.preparation import RawSurvey, prepare_survey
from hybrid_mpi.survey.prepared import InputRecord, Survey

Templates = Mapping[str, TemplateSource]


def load_survey(
    sky: SkySettings,
    templates: Templates,
    theory: Floats | None = None,
    work: MapMemory | None = None,
    *,
    for_weights: bool = False,
) -> tuple[Survey, InputRecord]:
    """Raises one InputError with the faults of every file. `theory` takes the place of sky.spectrum."""
    faults, own = _missing_keys(sky, templates, theory is not None), templates or sky.mask or sky.counts
    raw = attempt(faults, lambda: _read_maps(sky, templates, work) if own else _builtin(sky))
    if raw and theory is not None:
        raw.spectrum = theory
    elif sky.spectrum is not None:
        from hybrid_mpi.files.spectra.reader import read_spectrum

        source = sky.spectrum
        spectrum = attempt(faults, lambda: read_spectrum(source, lmax=3 * sky.nside - 1))
        if raw and spectrum:
            raw.spectrum = spectrum.cl
            raw.record.notes += spectrum.notes
            raw.record.warnings += spectrum.warnings
            raw.record.hashes["sky.spectrum"] = spectrum.sha256
    if faults or raw is None:
        raise InputError(*faults)
    if not sky.full_sky:
        return prepare_survey(raw, sky, for_weights=for_weights), raw.record
    count = len(raw.templates)
    require_memory(
        24 * 12 * sky.nside**2 * (count + 2),
        f"sky.full_sky: {count} templates at Nside {sky.nside}",
        sky.nside,
    )
    rng = stream(sky.survey_seed, "full-sky templates")
    return extend_to_full_sky(prepare_survey(raw, sky), rng, raw.record), raw.record


def _missing_keys(sky: SkySettings, templates: Templates, has_theory: bool) -> list[str]:
    if sky.regions and sky.full_sky:
        return ["sky.regions: the templates of sky.full_sky have no regions. Remove one of the two."]
    if not templates and (sky.mask or sky.counts):
        return ["templates: your own mask or counts need your own templates; add a [templates] table."]
    if templates and sky.spectrum is None and sky.counts is None and not has_theory:
        return ["sky.spectrum: the mocks need a spectrum; give a table, or sky.counts to measure it from."]
    return []


def _builtin(sky: SkySettings) -> RawSurvey:
    footprint, templates = builtin_maps(sky.nside, sky.survey_seed)
    return RawSurvey(
        footprint,
        templates,
        spectrum=builtin_spectrum(footprint.lmax),
        frame="equatorial",
        simulated=True,
        record=InputRecord([f"The built-in survey, simulated from sky.survey_seed = {sky.survey_seed}."]),
    )


def _read_maps(sky: SkySettings, templates: Templates, work: MapMemory | None) -> RawSurvey:
    # Imported here because the readers bring in astropy and healpy, which the built-in survey does without.
    from hybrid_mpi.files.maps.assemble import read_sky_maps

    maps = read_sky_maps(
        nside=sky.nside,
        mask=sky.mask,
        templates=templates,
        counts=sky.counts,
        min_coverage=sky.min_coverage,
        frame=sky.frame,
        work=work,
    )
    return RawSurvey(
        Footprint(sky.nside, maps.pixels, np.asarray(maps.coverage, float)),
        maps.templates,
        counts=maps.counts,
        count_variance=maps.count_variance,
        frame=maps.frame,
        record=InputRecord(list(maps.notes), list(maps.warnings), dict(maps.hashes), sources=maps.sources),
    )
