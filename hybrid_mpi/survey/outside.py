"""A map from another experiment, such as CMB lensing, with the spectrum that its mocks need."""

from hybrid_mpi.common.arrays import Integers
from hybrid_mpi.config.clean import TracerSettings
from hybrid_mpi.config.settings import SkySettings
from hybrid_mpi.config.sources import FRAME_SPELLINGS
from hybrid_mpi.files.maps.outside import OutsideFile
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.smooth_coherence import ObservedField
from hybrid_mpi.sky.smooth_spectrum import fit_smooth_spectrum
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.prepared import InputRecord


def load_outside(
    tracer: TracerSettings,
    key: str,
    sky: SkySettings,
    frame: str | None,
    record: InputRecord,
    edges: Integers,
) -> tuple[ObservedField, bool]:
    """Return the map, whose spectrum includes its noise, and whether it has the pixel window.

    The `edges` of the reported bands tell whether it lacks power in any of them.
    """
    found = OutsideFile(
        tracer, key, nside=sky.nside, frame=FRAME_SPELLINGS.get(frame or ""), min_coverage=sky.min_coverage
    )
    record.notes += found.notes
    record.warnings += found.warnings
    record.hashes |= found.hashes
    first, last = found.multipoles
    if first > edges[0] or last < edges[-1] - 1:
        record.warnings.append(
            f"{key}.map: has its full power only from ℓ = {first} to {last}, so the bands that reach outside "
            "that range are too low. Leave them out, with spectra.band_edges or in your fit."
        )
    footprint, spectra = found.footprint, PseudoSpectra(Transforms(found.footprint))
    spectrum = fit_smooth_spectrum(spectra(found.values), 0.0, spectra.coupling(), footprint.f_sky)
    return ObservedField(footprint, Observation(found.values), spectrum), found.has_pixel_window
