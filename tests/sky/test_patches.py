import healpy as hp
import numpy as np
import pytest

from hybrid_mpi.sky.batch_synthesis import Patches, images
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum

FOOTPRINT = builtin_maps(32, 0)[0]


def test_patches_are_congruent_and_apart():
    copies = images(FOOTPRINT)
    assert len(copies) >= 2
    assert len(np.unique(copies)) == copies.size
    original = np.array(hp.pix2vec(32, FOOTPRINT.pixels))
    for image in copies:
        directions = np.array(hp.pix2vec(32, image))
        np.testing.assert_allclose(directions.T @ directions, original.T @ original, atol=1e-12)


def test_the_whole_sky_has_room_for_one():
    assert len(Patches(Footprint.full_sky(16))) == 1


def test_mocks_from_one_transform_align_with_a_template_independently():
    patches, count = Patches(FOOTPRINT), 500
    mocks = patches.mocks(builtin_spectrum(95), count * len(patches), np.random.default_rng(1))
    template = FOOTPRINT.centre(builtin_maps(32, 0)[1]["ebv"])
    alignments = [mock**2 @ template for mock in mocks]
    correlation = np.corrcoef(np.reshape(alignments, (count, -1)).T)
    assert np.abs(correlation - np.eye(len(correlation))).max() < 4 / np.sqrt(count)


@pytest.mark.parametrize("count", [1, 3, 45])
def test_as_many_different_mocks_come_as_were_asked_for(count):
    mocks = Patches(FOOTPRINT).mocks(builtin_spectrum(95), count, np.random.default_rng(1))
    assert len({mock.tobytes() for mock in mocks}) == count
