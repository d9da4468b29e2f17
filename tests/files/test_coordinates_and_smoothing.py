"""Sky coordinates in the templates' formulas, and the key that smooths a template, held against healpy."""

import healpy as hp
import numpy as np
import pytest

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import MapSource, TemplateSource
from hybrid_mpi.files.maps.assemble import read_sky_maps

NSIDE = 16
LON, LAT = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)


def read(templates, frame=None, mask=LAT * 0 + 1):
    sources = {name: TemplateSource.model_validate(keys) for name, keys in templates.items()}
    mask = MapSource.model_validate(mask)
    return read_sky_maps(
        nside=NSIDE, mask=mask, templates=sources, counts=None, min_coverage=0.25, frame=frame
    )


@pytest.mark.parametrize(("frame", "letter"), [("galactic", "G"), ("equatorial", "C"), ("ecliptic", "E")])
def test_every_coordinate_is_that_of_healpy_in_every_frame(frame, letter):
    names = {"C": ("RA", "dec"), "G": ("glon", "glat"), "E": ("elon", "elat")}
    maps = read({f"my_{x}": {"formula": x} for pair in names.values() for x in pair}, frame).templates
    for other, (lon, lat) in names.items():
        wanted = hp.Rotator(coord=[letter, other])(hp.ang2vec(LON, LAT, lonlat=True).T)
        found = hp.ang2vec(maps[f"my_{lon}"], maps[f"my_{lat}"], lonlat=True).T
        np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_template_keeps_its_name_from_a_coordinate():
    maps = read({"Dec": LON + 1, "twice": {"formula": "2 * dec"}}).templates
    np.testing.assert_allclose(maps["twice"], 2 * (LON + 1))


def test_a_coordinate_needs_a_frame():
    with pytest.raises(InputError, match=r"templates.height: uses glat.*sky.frame"):
        read({"height": {"formula": "abs(glat)"}})


def test_smoothing_is_healpys_and_comes_before_a_formula():
    noise = 5 + np.random.default_rng(0).standard_normal(len(LAT))
    maps = read({"a": {"array": noise, "smooth": 20}, "b": {"formula": "a**2"}}).templates
    wanted = hp.smoothing(noise, np.radians(20))
    assert np.std(maps["a"] - wanted) < 0.02 * wanted.std()  # healpy iterates, which matters near the poles
    np.testing.assert_allclose(maps["b"], maps["a"] ** 2)


def test_smoothing_does_not_reach_beyond_the_mask():
    values = np.where(LAT > 0, 3 + 0.01 * np.cos(np.radians(LON)), 1000)
    smooth = read({"a": {"array": values, "smooth": 30}}, mask=1.0 * (LAT > 0)).templates["a"]
    assert np.corrcoef(smooth, values[LAT > 0])[0, 1] > 0.95
    np.testing.assert_allclose(smooth, 3, atol=0.01)
