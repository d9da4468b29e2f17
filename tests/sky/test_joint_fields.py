"""Correlated mocks and their cross-spectra, against healpy, GLASS and NaMaster."""

from functools import partial

import healpy as hp
import numpy as np
import pytest
from conftest import skip_unless

from hybrid_mpi.sky.correlations import as_matrix, excess_correlation, nearest_possible
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import GaussianField, JointFields, LognormalField
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.shared_galaxies import SharedNoise, poisson_quantiles
from hybrid_mpi.sky.spectra import PairSpectra, PseudoSpectra
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms

NSIDE = 16
ELL = np.arange(3 * NSIDE)
SPECTRUM = np.where(ELL > 1, 0.04 / (ELL + 3.0), 0)  # a pixel rms of 0.5: ignoring the logarithm would show


@pytest.mark.slow
def test_mocks_have_the_wanted_cross_spectra_of_either_sign():
    whole = Transforms(Footprint.full_sky(NSIDE))
    fields = {"a": LognormalField(whole, SPECTRUM), "b": LognormalField(whole, SPECTRUM / 2)}
    fields |= {"k": GaussianField(whole, SPECTRUM)}
    cross = {("a", "b"): -0.4 * SPECTRUM, ("k", "a"): 0.6 * SPECTRUM, ("b", "k"): -0.2 * SPECTRUM}
    joint = JointFields(fields, cross)
    skies = [joint.draw(partial(stream, 1, "test", mock)) for mock in range(400)]
    used = slice(2, 2 * NSIDE)
    for (a, b), wanted in cross.items():
        assert joint.achieved((a, b))[used] == pytest.approx(wanted[used], rel=0.005)
        found = [hp.anafast(sky[a] - sky[a].mean(), sky[b] - sky[b].mean(), iter=0)[used] for sky in skies]
        ratios = np.average(found / wanted[used], axis=1, weights=ELL[used])
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.025


def test_the_gaussian_cross_spectrum_is_that_of_glass():
    glass = pytest.importorskip("glass")
    ell = np.arange(192)
    spectrum = np.where(ell > 1, 0.02 / (ell + 3.0) * np.exp(-((ell / 80) ** 2)), 0)
    whole = Transforms(Footprint.full_sky(64))
    fields = {name: LognormalField(whole, spectrum) for name in "ab"}
    joint = JointFields(fields, {("a", "b"): 0.5 * spectrum})
    auto, _, cross = glass.solve_gaussian_spectra(
        [glass.grf.Lognormal()] * 2, [spectrum, spectrum, spectrum / 2]
    )
    ours = (joint._mixing @ joint._mixing.transpose(0, 2, 1))[:, 0, 1]
    assert ours[2:128] == pytest.approx(cross[2:128] / auto[2:128], rel=0.003)
    assert np.abs(ours[2:128] / 0.5 - 1).max() > 0.03


def test_cross_bandpowers_under_two_masks_are_those_of_namaster():
    try:
        import pymaster
    except ImportError:
        skip_unless(False, "NaMaster is not installed; tools/env gets it from conda-forge")
    theta, phi = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))
    masks = {"a": np.clip(2 * (2 - theta), 0, 1), "b": np.clip(np.sin(theta) * (1 + np.cos(phi)) - 0.2, 0, 1)}
    spectra = {
        name: PseudoSpectra(Transforms(Footprint(NSIDE, np.flatnonzero(mask), mask[mask > 0])), iterations=3)
        for name, mask in masks.items()
    }
    pairs = PairSpectra(spectra, 2 * NSIDE, 6)
    sky = GaussianField(Transforms(Footprint.full_sky(NSIDE)), SPECTRUM).draw(np.random.default_rng(0))
    maps = {name: own.footprint.centre(sky[own.footprint.pixels]) for name, own in spectra.items()}
    bands = pairs.bandpowers["a", "b"]
    ours = bands(pairs.pseudo({name: spectra[name].alm(maps[name]) for name in maps})["a", "b"])

    fields = [pymaster.NmtField(masks[n], [spectra[n].footprint.expand(maps[n])], n_iter=3) for n in maps]
    bins = pymaster.NmtBin.from_edges(bands.all_edges[:-1], bands.all_edges[1:])
    workspace = pymaster.NmtWorkspace.from_fields(*fields, bins)
    theirs = workspace.decouple_cell(pymaster.compute_coupled_cell(*fields))[0, : len(ours)]
    assert ours == pytest.approx(theirs, rel=1e-6)
    assert bands.windows == pytest.approx(workspace.get_bandpower_windows()[0, : len(ours), 0], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("means", [(0.3, 0.5), (4, 30), (1000, 2000)])
def test_counts_share_the_noise_that_was_asked_for_and_that_is_subtracted(means):
    footprint = Footprint.full_sky(128)
    noise = SharedNoise(
        dict.fromkeys("ab", footprint), dict(zip("ab", means, strict=True)), {("b", "a"): 0.7}
    )
    deviates = noise.deviates(partial(stream, 1, "test"))
    uneven = np.random.default_rng(0).lognormal(-0.3, 0.8, (2, footprint.size))
    for density, wanted in ((np.ones_like(uneven), 0.7), (uneven, None)):
        rates = density * np.array(means)[:, None]
        a, b = (
            poisson_quantiles(rate, deviates[name]) - rate for name, rate in zip("ab", rates, strict=True)
        )
        scale = np.sqrt(rates.prod(axis=0))
        found, expected = a * b / scale, noise.covariance(("a", "b"), *rates) / scale
        assert abs(found.mean() - (wanted or expected.mean())) < 4 * found.std() / np.sqrt(len(found))


@pytest.mark.slow
def test_the_pixel_window_is_what_averaging_over_pixels_does():
    fine = Transforms(Footprint.full_sky(16 * NSIDE), 3 * NSIDE - 1)
    coarse, rng = Transforms(Footprint.full_sky(NSIDE)), np.random.default_rng(2)
    for ell in (10, 30, 45):
        amplitudes, ratios = fine.amplitudes(1.0 * (ell == ELL)), []
        for _ in range(6):
            sky = fine.gaussian_field(amplitudes, rng)
            ratios.append(hp.ud_grade(sky, coarse.footprint.nside).var() / sky.var())
        assert pixel_window(NSIDE)[ell] ** 2 == pytest.approx(
            np.mean(ratios), abs=4 * np.std(ratios) / 6**0.5 + 0.002
        )


def correlated(ab, ac=0.0, bc=0.0):
    cross = {("a", "b"): ab * SPECTRUM, ("a", "c"): ac * SPECTRUM, ("b", "c"): bc * SPECTRUM}
    return as_matrix("abc", {(name, name): SPECTRUM for name in "abc"} | cross)


def test_noise_is_told_from_spectra_that_no_sky_has():
    assert excess_correlation(correlated(1.0, 1.0, 1.0)) is None
    noisy = correlated(np.random.default_rng(0).normal(0.95, 0.08, len(ELL)))
    assert excess_correlation(noisy).only_noise
    repaired = nearest_possible(noisy)
    assert excess_correlation(repaired) is None
    assert np.array_equal(repaired[:, 0, 0], SPECTRUM)
    assert repaired[:, 0, 1] == pytest.approx(np.minimum(noisy[:, 0, 1], SPECTRUM))

    spike = excess_correlation(correlated(0.1, bc=np.where(ELL == 17, 1.5, 0.5)))
    assert (spike.only_noise, spike.worst_ell, spike.fields) == (False, 17, (1, 2))
    assert not excess_correlation(correlated(1.05)).only_noise
    assert not excess_correlation(correlated(0.9, 0.0, 0.9)).only_noise  # each pair alone is possible
