"""Maps at another Nside, with fractional coverage, or in another frame."""

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from sample_files import cap_mask, directions, healpy_file, read, save_map, smooth_map, source

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.maps.further import FurtherMap
from hybrid_mpi.sky.footprint import Footprint


def test_a_uint8_mask_of_ones_stays_ones(tmp_path):
    maps = read(4, mask=healpy_file(tmp_path / "mask.fits", np.ones(12 * 64**2, np.uint8)))
    assert np.array_equal(maps.coverage, np.ones(192))
    assert "Nside 64 → 4 (coverage averaged)" in maps.notes[0]


def test_counts_add_up(tmp_path):
    counts = np.random.default_rng(1).poisson(100, 12 * 256**2).astype(np.uint8)
    maps = read(128, counts=healpy_file(tmp_path / "counts.fits", counts))
    assert np.allclose(maps.counts, hp.ud_grade(counts.astype(float), 128, power=-2), rtol=1e-14)
    assert "Nside 256 → 128 (counts added up)" in maps.notes[0]


def test_counts_are_never_split(tmp_path):
    with pytest.raises(InputError, match=r"Set sky.nside to 8 or less"):
        read(16, counts=healpy_file(tmp_path / "counts.fits", np.ones(768)))


def test_templates_average_over_observed_pixels(tmp_path):
    values = np.where(np.random.default_rng(1).random(12 * 32**2) < 0.3, hp.UNSEEN, smooth_map(32))
    maps = read(8, t=healpy_file(tmp_path / "t.fits", values))
    assert np.allclose(maps.templates["t"], hp.ud_grade(values, 8)[maps.pixels], rtol=1e-14)
    assert "Nside 32 → 8 (averaged over observed sub-pixels)" in maps.notes[0]


def test_a_coarse_template_repeats_its_values(tmp_path):
    maps = read(32, t=healpy_file(tmp_path / "t.fits", smooth_map(8)))
    assert np.array_equal(maps.templates["t"], hp.ud_grade(smooth_map(8), 32))


def test_masked_sub_pixels_enter_neither_counts_nor_templates(tmp_path):
    mask = cap_mask(32)
    maps = read(
        8,
        mask=healpy_file(tmp_path / "mask.fits", mask),
        counts=healpy_file(tmp_path / "counts.fits", np.where(mask, 3, 50)),
        t=healpy_file(tmp_path / "t.fits", np.where(mask, 2.0, 70.0)),
    )
    assert maps.coverage.min() < 0.5
    assert np.allclose(maps.counts, 3 * 16 * maps.coverage)
    assert np.all(maps.templates["t"] == 2)


@pytest.mark.parametrize("threshold", [0.0, 0.25, 0.9])
def test_fractional_coverage_is_kept_above_the_threshold(shared_data, threshold):
    path = shared_data / "namaster/msk.fits"
    stored, maps = hp.read_map(path).astype(float), read(64, mask=path, min_coverage=threshold)
    kept = (stored > 0) & (stored >= threshold)
    assert np.array_equal(maps.pixels, np.flatnonzero(kept))
    assert np.array_equal(maps.coverage, stored[kept].clip(max=1))
    assert f"{np.sum((stored > 0) & ~kept):,} pixels dropped below sky.min_coverage" in maps.notes[-1]


def test_a_smoothed_mask_may_ring_a_little(tmp_path):
    smoothed = hp.smoothing(cap_mask(16), fwhm=0.15)
    assert smoothed.min() < -1e-5 < 1 + 1e-5 < smoothed.max()
    maps = read(16, mask=healpy_file(tmp_path / "mask.fits", smoothed))
    assert np.array_equal(maps.coverage, smoothed[smoothed >= 0.25].clip(max=1))


def _sine_of_galactic_latitude(nside):
    ra, dec = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    return np.sin(SkyCoord(ra, dec, unit="deg").galactic.b.rad)


def test_a_galactic_template_is_rotated_to_an_equatorial_mask(tmp_path):
    maps = read(
        32,
        mask=healpy_file(tmp_path / "mask.fits", cap_mask(32), coord="C"),
        t=healpy_file(tmp_path / "t.fits", 2 + directions(64)[2], coord="G"),
    )
    assert maps.frame == "equatorial"
    assert "galactic, rotated to equatorial" in maps.notes[1]
    error = maps.templates["t"] - 2 - _sine_of_galactic_latitude(32)[maps.pixels]
    assert np.abs(error).max() < hp.nside2resol(64) / 2


def test_a_galactic_mask_is_rotated_to_the_frame_asked_for(tmp_path):
    mask = healpy_file(tmp_path / "mask.fits", directions(64)[2] > 0.5, coord="G")
    maps = read(32, mask=mask, frame="equatorial", min_coverage=0)
    assert maps.coverage.sum() / (12 * 32**2) == pytest.approx(0.25, abs=0.01)
    assert _sine_of_galactic_latitude(32)[maps.pixels].min() > 0.5 - 2 * hp.nside2resol(32)


def test_an_unstated_frame_is_assumed_aloud(tmp_path):
    maps = read(
        16,
        mask=healpy_file(tmp_path / "mask.fits", cap_mask(16)),
        t=healpy_file(tmp_path / "t.fits", smooth_map(16), coord="G"),
    )
    assert np.array_equal(maps.templates["t"], smooth_map(16)[maps.pixels])
    assert "frame not stated, assumed galactic" in maps.notes[0]
    assert "set sky.mask.frame" in maps.warnings[0]


def test_a_further_map_must_cover_the_footprint(tmp_path):
    pixels = np.flatnonzero(cap_mask(16))
    footprint, values = Footprint(16, pixels, np.ones(len(pixels))), smooth_map(16)
    given = source(save_map("npy", tmp_path / "whole", values, "nested"))
    assert np.array_equal(FurtherMap(given, "sky.mock_maps", footprint, None).values(), values[pixels])
    values[pixels[:3]] = np.nan
    with pytest.raises(InputError, match=r"sky.mock_maps: .* unobserved in 3 of"):
        FurtherMap(
            source(save_map("npy", tmp_path / "holed", values)), "sky.mock_maps", footprint, None
        ).values()


def counts_with_coverage(path, coverage):
    counts = np.where(coverage > 0, np.round(400 * coverage), hp.UNSEEN)
    hp.write_map(path, [counts, coverage], column_names=["COUNTS", "COVERAGE"], dtype=float)
    return {"path": path, "column": "COUNTS"}


@pytest.mark.parametrize("nside", [32, 16])
def test_a_wider_mask_does_not_undo_the_coverage_of_the_counts(tmp_path, nside):
    counts = counts_with_coverage(tmp_path / "c.fits", hp.ud_grade(cap_mask(128), 32))
    maps = read(nside, counts=counts, mask=healpy_file(tmp_path / "all.fits", np.ones(12 * 32**2)))
    assert maps.coverage.min() < 0.5
    assert np.allclose(maps.counts / maps.coverage, 400 * (32 / nside) ** 2)


def test_counts_cannot_be_split_by_a_narrower_mask(tmp_path):
    counts, mask = counts_with_coverage(tmp_path / "c.fits", cap_mask(32)), cap_mask(32)
    hidden = np.flatnonzero(mask)[::50]
    mask[hidden] = 0.5
    maps = read(32, counts=counts, mask=healpy_file(tmp_path / "few.fits", mask))
    assert np.array_equal(maps.pixels, np.flatnonzero(mask == 1))
    with pytest.raises(InputError, match="Make the counts again with this mask"):
        read(32, counts=counts, mask=healpy_file(tmp_path / "many.fits", 0.5 * mask))


def test_a_coverage_column_that_is_the_mask_allows_unobserved_sub_pixels(tmp_path):
    coverage = cap_mask(32)
    counts = np.where(np.arange(len(coverage)) % 9, 400 * coverage, hp.UNSEEN)
    hp.write_map(tmp_path / "c.fits", [counts, coverage], column_names=["COUNTS", "COVERAGE"], dtype=float)
    maps = read(16, counts=tmp_path / "c.fits")
    assert np.array_equal(maps.coverage, hp.ud_grade(1.0 * (counts > 0), 16)[maps.pixels])
    assert np.allclose(maps.counts / maps.coverage, 1600)
