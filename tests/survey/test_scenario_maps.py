"""Scenarios that give their contamination as maps."""

import healpy as hp
import numpy as np
import pytest

from hybrid_mpi import InputError
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.survey.builtin import builtin_maps
from hybrid_mpi.workflows.loading import load_pipeline

FOOTPRINT, TEMPLATES = builtin_maps(16, 0)
FACTOR, TERM = TEMPLATES["fwhmg"] ** 2, 0.1 * TEMPLATES["airmass"] ** 4
PIXEL = FOOTPRINT.pixels[7]


def pipeline(**scenario):
    table = {"methods": ["none", "oracle"], "sky": {"nside": 16}, "hybrid": {"null_mocks": 20}}
    made = load_pipeline(config_from_table(table | {"scenarios": {"s": scenario}}))
    made.calibrate()
    return made


@pytest.mark.parametrize("key", ["multiplicative", "weights"])
def test_the_maps_are_normalised_and_act_on_top_of_the_amplitudes(key):
    given = FOOTPRINT.expand(5 * FACTOR if key == "multiplicative" else 3 / FACTOR, hp.UNSEEN)
    made = pipeline(
        **{key: given}, additive=FOOTPRINT.expand(TERM), beta={"stars": 0.1}, epsilon={"stars": 0.2}
    )
    sky, stars = made.sky(0), made.survey.templates[0]
    expected = (sky + 0.2 * stars + TERM - TERM.mean()) * (1 + 0.1 * stars) * FACTOR / FACTOR.mean()
    spectra = [hp.anafast(FOOTPRINT.expand(x - x.mean()), iter=0)[2:33] for x in (expected, sky)]
    found = Experiment.of(made).run("s", 0).methods["none"]
    np.testing.assert_allclose(1 + found["rel_error"], spectra[0] / spectra[1], rtol=1e-8)


def test_the_oracle_is_told_the_maps():
    found = (
        Experiment.of(pipeline(multiplicative=FOOTPRINT.expand(FACTOR), additive=FOOTPRINT.expand(TERM)))
        .run("s", 0)
        .methods
    )
    assert np.abs(found["oracle"]["rel_error"]).max() < 1e-10 < 0.5 < np.abs(found["none"]["rel_error"]).max()


@pytest.mark.parametrize(
    ("key", "value", "text"),
    [
        ("multiplicative", 0, "zero or negative"),
        ("weights", -2, "zero or negative"),
        ("additive", np.nan, "unobserved"),
    ],
)
def test_a_bad_pixel_is_named_with_its_place(key, value, text):
    values = FOOTPRINT.expand(FACTOR)
    values[PIXEL] = value
    ra, dec = hp.pix2ang(16, PIXEL, lonlat=True)
    with pytest.raises(
        InputError, match=rf"scenarios.s.{key}.*{text} in 1 of.*{PIXEL} \(RA {ra:.1f}°, Dec {dec:.1f}°"
    ):
        pipeline(**{key: values})


@pytest.mark.parametrize(
    ("scenario", "text"),
    [
        ({"weights": "a.fits", "multiplicative": "b.fits"}, "one of the two"),
        ({"response": "saturatin"}, "Did you mean"),
    ],
)
def test_bad_keys_are_named(scenario, text):
    with pytest.raises(InputError, match=text):
        pipeline(**scenario)
