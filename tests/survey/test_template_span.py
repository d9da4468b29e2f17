"""The mocks' spectrum is set neither by contamination nor by idle templates, and keeps true excess power."""

import numpy as np
import pytest

from hybrid_mpi.sky.cells import Cells
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.observed_spectrum import measure_spectrum

SKY = Footprint.full_sky(16)
HALF = np.abs(SKY.directions()[:, 2]) > 0.4
FOOTPRINT = Footprint(16, SKY.pixels[HALF], SKY.coverage[HALF])
TRANSFORMS = Transforms(FOOTPRINT)
SPECTRA = PseudoSpectra(TRANSFORMS)
ELL = np.arange(48)
PLAIN = (ELL > 1) * 2e-4 / (1 + ELL / 10)
FIRST = slice(2, 12)
# Of the first band's power in one sky, from its number of modes.
SCATTER = np.sqrt(2 / (FOOTPRINT.f_sky * 140))


def field(spectrum, rng):
    return TRANSFORMS.gaussian_field(TRANSFORMS.amplitudes(spectrum), rng)


def unit(values):
    return FOOTPRINT.centre(values) / values.std(axis=-1, keepdims=True)


def smooth_templates(count, rng):
    return unit(np.array([field((ELL > 1) * np.exp(-((ELL / 8) ** 2)), rng) for _ in range(count)]))


def first_band(density, templates):
    measured = measure_spectrum(Observation(density), templates, SPECTRA)
    return np.average(measured.cl[FIRST], weights=2 * ELL[FIRST] + 1)


def test_the_cells_covariance_is_that_of_simulated_fields():
    cells, rng, band = Cells(FOOTPRINT), np.random.default_rng(0), 1.0 * ((ELL >= 6) & (ELL < 12))
    means = np.array([cells.means(field(band, rng)) for _ in range(400)])
    _, model = cells.covariances(np.array([2, 6, 12]))
    slope = np.sum(model * (means.T @ means)) / 400 / np.sum(model**2)
    assert slope == pytest.approx(1, abs=4 * np.sqrt(2 / (400 * FOOTPRINT.f_sky * 108)) + 0.02)


@pytest.mark.parametrize("kind", ["linear", "logarithm", "product", "smooth part"])
def test_contamination_of_many_times_the_power_does_not_raise_it(kind):
    rng = np.random.default_rng(1)
    a, b, c = smooth_templates(3, rng)
    templates = unit(np.array([np.exp(1.2 * a), b, c + unit(field(1.0 * (ELL > 25), rng))]))
    added = {"linear": templates[0] + b, "logarithm": a + 0.3 * a**2, "product": a * b, "smooth part": c}[
        kind
    ]
    sky = 1 + field(PLAIN, rng)
    assert SPECTRA(sky + 0.1 * unit(added))[FIRST].sum() > 4 * SPECTRA(sky)[FIRST].sum()
    ratio = first_band(sky + 0.1 * unit(added), templates) / first_band(sky, templates)
    assert ratio == pytest.approx(1, abs=2 * SCATTER)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "excess"), [(50, 0), (5, 1)])
def test_it_is_unbiased_beside_idle_templates_and_keeps_an_excess_like_that_of_f_nl(count, excess):
    truth, rng = PLAIN * (1 + excess * (12 / ELL.clip(1)) ** 2), np.random.default_rng(2)
    found = [first_band(1 + field(truth, rng), smooth_templates(count, rng)) for _ in range(4)]
    modes = 2 * ELL[FIRST] + 1
    scatter = np.sqrt(2 * modes @ truth[FIRST] ** 2 / FOOTPRINT.f_sky) / (modes @ truth[FIRST])
    assert np.mean(found) / np.average(truth[FIRST], weights=modes) == pytest.approx(1, abs=3 * scatter / 2)
