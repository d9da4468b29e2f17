"""An outside map keeps its cross-spectrum with the galaxies in every form in which it is published."""

import healpy as hp
import numpy as np
import pytest

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.clean import TracerSettings
from hybrid_mpi.config.sources import TemplateSource
from hybrid_mpi.files.maps.assemble import read_sky_maps
from hybrid_mpi.files.maps.outside import OutsideFile

NSIDE, FINE, LMAX = 32, 128, 95
EDGES = [2, 16, 32, 48, 65]
ELL, M = hp.Alm.getlm(LMAX)
_unit = np.random.default_rng(4).normal(size=(len(ELL), 2)) @ [1, 1j]
ALM = np.where(M == 0, _unit.real * np.sqrt(2), _unit) * (ELL > 1) / np.sqrt(1 + ELL / 10)
GALACTIC = hp.Rotator(coord="CG").rotate_alm(ALM)
SAMPLES = hp.alm2map(ALM, NSIDE)
MEANS = hp.ud_grade(hp.alm2map(ALM, 256), NSIDE)  # they stand for the galaxies too


def latitude(nside):
    return hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]


def taper(nside):
    return np.sin(np.pi / 2 * np.clip((40 - abs(latitude(nside))) / 20, 0, 1)) ** 2


def cut(nside):
    return 1.0 * (abs(latitude(nside)) > 20)


def read(folder, values, mask=None, frame="C", **keys):
    """Save `values`, a map or a_ℓm, and `mask` in `frame`, and read them for equatorial galaxies."""
    keys.setdefault("map", folder / "map.fits")
    if np.iscomplexobj(values):
        hp.write_alm(folder / "map.fits", values, overwrite=True)
    else:
        hp.write_map(folder / "map.fits", values, coord=frame, dtype=float, overwrite=True)
    if mask is not None:
        hp.write_map(
            keys.setdefault("mask", folder / "mask.fits"), mask, coord=frame, dtype=float, overwrite=True
        )
    return OutsideFile(TracerSettings(**keys), "k", nside=NSIDE, frame="equatorial", min_coverage=0.25)


def over_truth(found):
    """The cross-spectrum with the galaxies in bands, over that of the true field under the same mask."""
    footprint, truth = found.footprint, MEANS if found.has_pixel_window else SAMPLES
    ours, right = (
        hp.anafast(footprint.expand(footprint.coverage * values), MEANS, iter=0) * (2 * np.arange(96) + 1)
        for values in (found.values, truth[footprint.pixels])
    )
    return np.add.reduceat(ours, EDGES)[:-1] / np.add.reduceat(right, EDGES)[:-1]


@pytest.mark.parametrize("mask", [None, cut, taper])
@pytest.mark.parametrize(("nside", "means"), [(NSIDE, False), (NSIDE, True), (64, False), (FINE, True)])
def test_rotation_and_resampling_keep_the_cross_spectrum(tmp_path, nside, means, mask):
    values = hp.ud_grade(hp.alm2map(GALACTIC, 256), nside) if means else hp.alm2map(GALACTIC, nside)
    found = read(tmp_path, values, mask and mask(nside), "G", pixel_window=means)
    assert found.has_pixel_window == means
    assert over_truth(found) == pytest.approx(1, abs=0.01)
    assert found.footprint.f_sky == pytest.approx(mask(nside).mean() if mask else 1, abs=0.03)
    assert not found.warnings


def test_finer_samples_in_the_galaxies_frame_get_no_pixel_window(tmp_path):
    found = read(tmp_path, hp.alm2map(ALM, 64), pixel_window=False)
    assert not found.has_pixel_window
    assert over_truth(found) == pytest.approx(1, abs=0.01)


def test_alm_are_cut_at_the_maps_lmax_and_take_their_masks_frame(tmp_path):
    longer = hp.resize_alm(GALACTIC, LMAX, LMAX, 200, 200)
    longer[hp.Alm.getlm(200)[0] > LMAX], longer[0] = 5, np.nan
    found = read(tmp_path, longer, cut(FINE), "G")
    np.testing.assert_allclose(found.values, SAMPLES[found.footprint.pixels], atol=1e-8)
    assert not found.has_pixel_window
    assert not found.warnings
    assert "galactic like its mask" in found.notes[0]


def test_alm_without_a_frame_are_warned_of_and_tell_their_multipoles(tmp_path):
    np.save(path := tmp_path / "alm.npy", ALM)
    found = read(tmp_path, ALM, map=path)
    np.testing.assert_allclose(found.values, SAMPLES, atol=1e-8)
    assert ["Set k.map.frame" in text for text in found.warnings] == [True]
    found = read(tmp_path, GALACTIC * (ELL >= 8), map={"path": tmp_path / "map.fits", "frame": "galactic"})
    assert (found.multipoles, found.warnings) == ((8, LMAX), [])


def test_alm_are_refused_as_a_template_for_what_they_are(tmp_path):
    hp.write_alm(path := tmp_path / "alm.fits", ALM)
    with pytest.raises(InputError, match="holds a_ℓm, not pixels"):
        read_sky_maps(
            nside=32, mask=None, templates={"a": TemplateSource(path=path)}, counts=None, min_coverage=0
        )


@pytest.mark.parametrize(
    ("nside", "mask", "frame", "as_alm", "power"),
    [
        (NSIDE, taper, "C", False, True),
        (FINE, taper, "G", False, True),
        (FINE, taper, "C", True, "squared"),
        (FINE, cut, "G", True, True),
    ],
)
def test_a_map_that_holds_its_mask_is_not_masked_again(tmp_path, nside, mask, frame, as_alm, power):
    weights = mask(nside)
    masked = hp.alm2map(GALACTIC if frame == "G" else ALM, nside) * weights ** (
        2 if power == "squared" else 1
    )
    given = (tmp_path, hp.map2alm(masked, 150, iter=0) if as_alm else masked, weights, frame)
    found = read(*given, pixel_window=False, already_masked=power)
    assert over_truth(found) == pytest.approx(1, abs=0.01)
    assert not found.warnings  # nor does a band of latitude look scrambled
    (warning,) = read(*given, pixel_window=False).warnings
    assert "looks already masked" in warning
    assert not read(*given, pixel_window=False, already_masked=False).warnings


def test_masked_alm_without_their_mask_are_warned_of(tmp_path):
    alm = hp.map2alm(hp.alm2map(ALM, 64) * cut(64), LMAX, iter=0)
    (warning,) = read(tmp_path, alm, map={"path": tmp_path / "map.fits", "frame": "C"}).warnings
    assert "as if masked" in warning


@pytest.mark.parametrize("nside", [NSIDE, FINE])
def test_a_tapered_band_of_latitude_looks_scrambled_only_if_it_is(tmp_path, nside):
    values = hp.alm2map(ALM, nside)
    assert not read(tmp_path, values, taper(nside), pixel_window=False).warnings
    wrong = read(tmp_path, values, hp.reorder(taper(nside), r2n=True), pixel_window=False)
    assert "looks scrambled" in wrong.warnings[0]
