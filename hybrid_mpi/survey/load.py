"""From a config to a Survey: reads the files, or makes the built-in survey."""

import numpy as np

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.settings import Config
from hybrid_mpi.files.limits import require_memory
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
from hybrid_mpi.survey.full_sky import extend_to_full_sky
from hybrid_mpi.survey.preparation import RawSurvey, prepare_survey
from hybrid_mpi.survey.prepared import Survey


def load_survey(config: Config) -> Survey:
    """Raises one InputError with the faults of every file."""
    sky, faults = config.sky, _missing_keys(config)
    read = _read_maps if config.templates or sky.mask or sky.counts else _builtin
    raw = attempt(faults, lambda: read(config))
    if sky.spectrum is not None:
        from hybrid_mpi.files.spectra.reader import read_spectrum

        source = sky.spectrum
        spectrum = attempt(faults, lambda: read_spectrum(source, lmax=3 * sky.nside - 1))
        if raw and spectrum:
            raw.spectrum = spectrum.cl
            raw.notes += spectrum.notes
            raw.warnings += spectrum.warnings
            raw.hashes["sky.spectrum"] = spectrum.sha256
    if faults or raw is None:
        raise InputError(*faults)
    if not sky.full_sky:
        return prepare_survey(raw, config)
    count = len(raw.templates)
    require_memory(
        24 * 12 * sky.nside**2 * (count + 2), f"sky.full_sky: {count} templates at Nside {sky.nside}"
    )
    return extend_to_full_sky(prepare_survey(raw, config), stream(sky.survey_seed, "full-sky templates"))


def _missing_keys(config: Config) -> list[str]:
    sky = config.sky
    if not config.templates and (sky.mask or sky.counts):
        return ["templates: your own mask or counts need your own templates; add a [templates] table."]
    if config.templates and sky.spectrum is None and sky.counts is None:
        return ["sky.spectrum: the mocks need a spectrum; give a table, or sky.counts to measure it from."]
    return []


def _builtin(config: Config) -> RawSurvey:
    footprint, templates = builtin_maps(config.sky.nside, config.sky.survey_seed)
    return RawSurvey(
        footprint,
        templates,
        spectrum=builtin_spectrum(footprint.lmax),
        frame="equatorial",
        simulated=True,
        notes=[f"The built-in survey, simulated from sky.survey_seed = {config.sky.survey_seed}."],
    )


def _read_maps(config: Config) -> RawSurvey:
    # Imported here because the readers bring in astropy and healpy, which the built-in survey does without.
    from hybrid_mpi.files.maps.assemble import read_sky_maps

    sky = config.sky
    maps = read_sky_maps(
        nside=sky.nside,
        mask=sky.mask,
        templates=config.templates,
        counts=sky.counts,
        min_coverage=sky.min_coverage,
        frame=sky.frame,
    )
    return RawSurvey(
        Footprint(sky.nside, maps.pixels, np.asarray(maps.coverage, float)),
        dict(maps.templates),
        counts=maps.counts,
        count_variance=maps.count_variance,
        frame=maps.frame,
        notes=list(maps.notes),
        warnings=list(maps.warnings),
        hashes=dict(maps.hashes),
    )
