"""A map from another experiment, such as CMB lensing, with the spectrum that its mocks need."""

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.clean import TracerSettings
from hybrid_mpi.config.settings import SkySettings
from hybrid_mpi.config.sources import FRAME_SPELLINGS
from hybrid_mpi.files.maps.outside import VALUES, read_outside_map
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.smooth_coherence import ObservedField
from hybrid_mpi.sky.smooth_spectrum import fit_smooth_spectrum
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.prepared import InputRecord


def load_outside(
    tracer: TracerSettings, key: str, sky: SkySettings, frame: str | None, record: InputRecord
) -> tuple[ObservedField, bool]:
    """The map, whose spectrum includes its noise, and whether it has the pixel window."""
    maps, own_nside = read_outside_map(
        tracer.map,
        tracer.mask,
        key,
        nside=sky.nside,
        frame=FRAME_SPELLINGS.get(frame or ""),
        min_coverage=sky.min_coverage,
    )
    record.notes += maps.notes
    record.warnings += maps.warnings
    record.hashes |= maps.hashes
    if own_nside < sky.nside:
        raise InputError(
            f"{key}.map: has Nside {own_nside}, so it lacks the small scales of the shells. "
            f"Give it at Nside {sky.nside} or more, or lower sky.nside."
        )
    if frame is None and maps.frame not in (None, "equatorial"):
        record.warnings.append(
            f"{key}.map: is {maps.frame}, and the shells state no frame, so they are taken to be the same. "
            "If they are not, set sky.frame."
        )
    values = np.asarray(maps.templates[VALUES], float)
    if not np.ptp(values):
        raise InputError(f"{key}.map: is constant on its footprint. Check {key}.map.column.")
    if tracer.pixel_window is None and own_nside == sky.nside:
        record.warnings.append(
            f"{key}.map: is taken to hold means over its pixels. If it was synthesised from a_ℓm at this "
            f"Nside, set {key}.pixel_window = false; true keeps this, and ends the warning."
        )
    footprint = Footprint(sky.nside, maps.pixels, np.asarray(maps.coverage, float))
    spectra = PseudoSpectra(Transforms(footprint))
    spectrum = fit_smooth_spectrum(spectra(values), 0.0, spectra.coupling(), footprint.f_sky)
    return ObservedField(footprint, Observation(values), spectrum), tracer.pixel_window is not False
