"""Reads a map from another experiment, or its a_ℓm, into the galaxies' frame and pixels.

Its cross-spectra must not change on the way. So it is rotated in harmonic space: moving values between
pixels, as is done for templates, would take a quarter of the signal at ℓ = 2·Nside.
"""

import warnings
from dataclasses import dataclass

import healpy as hp
import numpy as np

from hybrid_mpi.common.arrays import Complexes, Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.clean import TracerSettings
from hybrid_mpi.config.sources import Frame, MapSource, TemplateSource
from hybrid_mpi.files.access import decoding, file_format, reading
from hybrid_mpi.files.maps.assemble import read_sky_maps
from hybrid_mpi.files.maps.frames import FRAME_LETTERS
from hybrid_mpi.files.maps.grid import Grid, average
from hybrid_mpi.files.maps.layers import MASK
from hybrid_mpi.files.maps.layout import find_frame, holds_alm
from hybrid_mpi.files.maps.reader import MapFile
from hybrid_mpi.files.tables import open_source, source_digest
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.pixel_window import pixel_window

_AS_TEMPLATE = "templates.map"
LEAST_WEIGHT = 0.15  # A band-limited edge rings by 9%, so a map is not divided by less than this.
LEAST_PIXELS = 100  # With so many, their mean square tells a masked map from an unmasked one.
FAINT = 0.05  # The part of the sky that a mask has emptied has less than this share of the rest's power.


@dataclass(frozen=True, eq=False)
class _Harmonics:
    alm: Complexes  # cut or padded to 3·Nside − 1
    lmax: int  # the file's own
    frame: Frame | None


class OutsideFile:
    """The map of a [clean.tracers.NAME] table, at `nside` and in `frame`.

    Attributes
    ----------
    footprint, values
        The mask, and the field on it as it would be without the mask.
    has_pixel_window
        Whether `values` are means over the pixels, and not samples at their centres.
    multipoles
        The first and the last ℓ at which the map has its full power.
    notes, warnings, hashes
        What there is to tell of the files.
    """

    def __init__(
        self, tracer: TracerSettings, key: str, *, nside: int, frame: Frame | None, min_coverage: float
    ) -> None:
        self._tracer, self._key, self._nside = tracer, key, nside
        self.multipoles = 0, 3 * nside - 1
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.hashes: dict[str, str] = {}
        with reading(f"{key}.map", tracer.map.path):
            harmonics = _read_alm(tracer.map, f"{key}.map", 3 * nside - 1, self.warnings)
        source = tracer.map if harmonics is None else self._synthesised(harmonics, frame)
        file = self._open(source)
        own_frame, own_nside = file.frame or frame, file.nside
        self.has_pixel_window = tracer.pixel_window if tracer.pixel_window is not None else harmonics is None
        if harmonics is None:
            self._check_pixels(own_nside, file.frame, frame)

        values, weights = self._read(source, own_frame)
        stored = self._stored(file) if tracer.mask else values
        self._check_masking(stored, weights, is_alm=harmonics is not None)
        if tracer.already_masked:
            weights = weights**2 if tracer.already_masked == "squared" else weights
            values = np.divide(stored, weights, out=np.zeros_like(stored), where=weights > 0)
            self.notes.append(f"{key}.map: already holds its mask, which is not applied again.")
        # Averaging finer samples has smoothed them, by the ratio of the two pixel windows.
        smoothed = own_nside > nside and not self.has_pixel_window
        if resampled := smoothed or (frame is not None and own_frame != frame):
            values, weights = self._resample(
                values, weights, own_frame, frame, own_nside if smoothed else nside
            )
        least = max(min_coverage, LEAST_WEIGHT if resampled or tracer.already_masked else 0)
        if not len(pixels := np.flatnonzero((weights >= least) & (weights > 0))):
            raise InputError(
                f"{key}.mask: no pixel reaches {least:g} at Nside {nside}. Check sky.min_coverage."
            )
        self.footprint, self.values = Footprint(nside, pixels, weights[pixels]), values[pixels]
        self.notes.append(f"{key}: {len(pixels):,} pixels have a weight of at least {least:g}.")
        self.hashes[f"{key}.map"] = source_digest(tracer.map)

    def _in_users_keys(self, text: str) -> str:
        return text.replace(_AS_TEMPLATE, f"{self._key}.map").replace(MASK, f"{self._key}.mask")

    def _open(self, source: MapSource, key: str = _AS_TEMPLATE) -> MapFile:
        try:
            return MapFile({key: source}, nside=self._nside)
        except InputError as error:
            raise InputError(*map(self._in_users_keys, error.args)) from None

    def _synthesised(self, harmonics: _Harmonics, frame: Frame | None) -> MapSource:
        """Make the map of these a_ℓm in the galaxies' frame. Without a frame they take their mask's."""
        alm, mask, where = harmonics.alm, self._tracer.mask, f"{self._key}.map: {self._tracer.map.path.name}"
        own_frame = harmonics.frame or (self._open(mask, MASK).frame if mask else None)
        if own_frame is None or (frame is None and own_frame != "equatorial"):
            self.warnings.append(
                f"{where}: is taken to be in the shells' frame, since not both state theirs. Set "
                f"{'sky' if own_frame else f'{self._key}.map'}.frame: Planck's a_ℓm are Galactic, for one."
            )
        facts = [f"a_ℓm up to ℓ = {harmonics.lmax}", f"synthesised up to ℓ = {3 * self._nside - 1}"]
        facts += [own_frame if harmonics.frame else f"{own_frame} like its mask"] if own_frame else []
        if not (finite := np.isfinite(alm)).all():
            facts.append(f"{np.count_nonzero(~finite):,} that are not finite set to 0")
            alm = np.where(finite, alm, 0)
        if not len(filled := np.flatnonzero(hp.alm2cl(alm))):
            raise InputError(f"{where}: has no power up to ℓ = {3 * self._nside - 1}.")
        self.multipoles = int(filled[0]), int(filled[-1])
        if frame and own_frame and frame != own_frame:
            alm = _rotated(alm, own_frame, frame)
            facts.append(f"rotated to {frame}")
        self.notes.append(f"{where}: {', '.join(facts)}")
        return MapSource.model_validate({"array": hp.alm2map(alm, self._nside), "frame": frame or own_frame})

    def _check_pixels(self, own_nside: int, own_frame: Frame | None, frame: Frame | None) -> None:
        key = self._key
        if own_nside < self._nside:
            raise InputError(
                f"{key}.map: has Nside {own_nside}, so it lacks the small scales of the shells. "
                f"Give it at Nside {self._nside} or more, or lower sky.nside."
            )
        if frame is None and own_frame not in (None, "equatorial"):
            self.warnings.append(
                f"{key}.map: is {own_frame}, and the shells state no frame, so they are taken to be the "
                "same. If they are not, set sky.frame."
            )
        # The window of still finer pixels is above 0.99 at ℓ = 2·Nside.
        if self._tracer.pixel_window is None and own_nside <= 4 * self._nside:
            self.warnings.append(
                f"{key}.map: is taken to hold means over its pixels. If it was synthesised from a_ℓm, set "
                f"{key}.pixel_window = false; true keeps this, and ends the warning."
            )

    def _read(self, source: MapSource, frame: Frame | None) -> tuple[Floats, Floats]:
        """Read the map as a template is read, and its mask. Both come as full RING maps, 0 if unobserved."""
        mask, templates = self._tracer.mask, {"map": TemplateSource.model_construct(**dict(source))}
        try:
            maps = read_sky_maps(
                nside=self._nside, mask=mask, templates=templates, counts=None, min_coverage=0, frame=frame
            )
        except InputError as error:
            raise InputError(*map(self._in_users_keys, error.args)) from None
        own = source is self._tracer.map  # or else its a_ℓm have been described
        self.notes += [self._in_users_keys(x) for x in maps.notes[:-1] if own or x.startswith(MASK)]
        self.warnings += [self._in_users_keys(x) for x in maps.warnings if own or _AS_TEMPLATE not in x]
        self.hashes |= {self._in_users_keys(name): digest for name, digest in maps.hashes.items()}
        footprint = Footprint(self._nside, maps.pixels, np.asarray(maps.coverage, float))
        if not np.ptp(maps.templates["map"]):
            raise InputError(f"{self._key}.map: is constant on its footprint. Check {self._key}.map.column.")
        return footprint.expand(maps.templates["map"]), footprint.expand(footprint.coverage)

    def _stored(self, file: MapFile) -> Floats:
        """Average the file's values over whole pixels, with no regard to the mask."""
        (mean,) = average(file, Grid.full_sky(self._nside)).values()
        nested = np.nan_to_num(mean.values) * (1 if mean.coverage is None else mean.coverage)
        return np.asarray(hp.reorder(nested, n2r=True))

    def _check_masking(self, stored: Floats, weights: Floats, *, is_alm: bool) -> None:
        """Warn if the map fades where its mask does, unless `already_masked` says whether it holds it."""
        tracer, key, power = self._tracer, self._key, stored**2
        if tracer.already_masked is not None:
            return
        if tracer.mask is None:
            # Patches of 15° each hold enough modes that an unmasked field is nowhere faint.
            area, total = (hp.ud_grade(x, 4) for x in (weights, weights * power))
            patches = total[area > 0.5] / area[area > 0.5]
            if is_alm and np.mean(patches < FAINT * np.quantile(patches, 0.9)) > 0.05:
                self.warnings.append(
                    f"{key}.map: is nearly empty in a part of the sky, as if masked, which lowers every "
                    f"cross-spectrum. Give that mask as {key}.mask, and set {key}.already_masked = true."
                )
            return
        share = weights / weights.max()
        # Masked a_ℓm are faint outside a sharp mask too; a map's zeros there do no harm.
        inner, outer = share > 0.9, (share < 0.6) & ((share > 0.05) | is_alm)
        if min(inner.sum(), outer.sum()) < LEAST_PIXELS:
            return
        ratio, if_masked = power[outer].mean() / power[inner].mean(), np.mean(share[outer] ** 2)
        if ratio < max(np.sqrt(if_masked), FAINT):
            self.warnings.append(
                f"{key}.map: looks already masked: where its mask is low, it has {ratio:.1%} of the power "
                f"that it has elsewhere. To mask it again lowers every cross-spectrum. Set "
                f"{key}.already_masked to true, or to false if it is not."
            )

    def _resample(
        self, values: Floats, weights: Floats, old: Frame | None, new: Frame | None, own_nside: int
    ) -> tuple[Floats, Floats]:
        """Rotate the masked map and its mask alike, and divide the two, so that the edges do not ring."""
        nside, lmax = self._nside, 3 * self._nside - 1
        sharpen = pixel_window(own_nside, lmax) / pixel_window(nside)

        def moved(full: Floats) -> Floats:
            alm = hp.almxfl(hp.map2alm(full, lmax, iter=3), sharpen)
            return np.asarray(hp.alm2map(_rotated(alm, old, new) if old and new else alm, nside))

        # Beyond this, the pixels do not determine the a_ℓm, and the mask moves power past the last ℓ.
        self.multipoles = 0, 2 * nside
        masked, weights = moved(weights * values), moved(weights)
        steps = [f"rotated to {new}"] if new and old != new else []
        steps += ["freed of the pixel window that averaging gave it"] if own_nside > nside else []
        self.notes.append(f"{self._key}.map: {' and '.join(steps)}, in harmonic space.")
        return masked / weights.clip(min=LEAST_WEIGHT), weights


def _rotated(alm: Complexes, old: Frame, new: Frame) -> Complexes:
    return alm if old == new else hp.Rotator(coord=[FRAME_LETTERS[old], FRAME_LETTERS[new]]).rotate_alm(alm)


def _read_alm(source: MapSource, key: str, lmax: int, said: list[str]) -> _Harmonics | None:
    """Read a_ℓm in HEALPix's FITS layout, or as healpy's complex array in a .npy file. None for a map."""
    if source.array or source.path.is_dir() or (kind := file_format(source.path)) not in ("fits", "npy"):
        return None
    table = open_source(source, key)
    with decoding(), warnings.catch_warnings(action="ignore"):
        if kind == "fits" and holds_alm(table):
            hdu = source.hdu or 1
            alm, own_mmax = hp.read_alm(source.path, int(hdu) if str(hdu).isdecimal() else hdu, True)
            own_lmax = hp.Alm.getlmax(len(alm), own_mmax)
        elif kind == "npy" and np.iscomplexobj(alm := np.load(source.path, mmap_mode="r").squeeze()):
            own_lmax = own_mmax = hp.Alm.getlmax(len(alm))
        else:
            return None
    if alm.ndim != 1 or own_lmax < 2:
        raise InputError(f"holds complex numbers of shape {alm.shape}, which are not one field's a_ℓm.")
    cut = hp.resize_alm(alm, own_lmax, own_mmax, lmax, lmax).astype(complex)
    return _Harmonics(cut, own_lmax, find_frame(table, source, [key], said))
