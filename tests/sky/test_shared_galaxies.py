import numpy as np
import pytest
from scipy import stats

from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.shared_galaxies import poisson_quantiles, shared_shot_noise
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms


def test_the_quantiles_are_scipys():
    rng = np.random.default_rng(1)
    expected, normal = np.append(10 ** rng.uniform(-3, 5, 5000), 0), rng.normal(size=5001)
    wanted = stats.poisson.ppf(stats.norm.cdf(normal), expected)
    np.testing.assert_array_equal(poisson_quantiles(expected, normal), wanted)


def test_sparse_maps_with_their_own_masks_have_the_stated_cross_noise():
    """Unclustered galaxies, half of each map's in the other too. One mask hides half of each pixel."""
    rng, size, mean = np.random.default_rng(2), 12 * 64**2, 0.6
    wide = Footprint(64, np.arange(size * 3 // 4), np.ones(size * 3 // 4))
    holed = Footprint(64, np.arange(size // 4, size), np.full(size * 3 // 4, 0.5))
    both, hidden, first, second = rng.poisson(mean * np.array([[0.25], [0.25], [0.5], [0.25]]), (4, size))
    maps = [
        Observation.from_counts(1.0 * counts[footprint.pixels], footprint, mean)
        for counts, footprint in ((both + hidden + first, wide), (both + second, holed))
    ]
    meters = [PseudoSpectra(Transforms(footprint)) for footprint in (wide, holed)]
    alms = [meter.alm(meter.footprint.centre(x.density)) for meter, x in zip(meters, maps, strict=True)]
    found = np.average(meters[0].transforms.power(*alms), weights=2 * np.arange(192) + 1)
    expected = 0.5 * shared_shot_noise((wide, holed), (maps[0].noise, maps[1].noise))
    assert found == pytest.approx(expected, rel=0.08)  # 3σ, for r = 0.35 in 24,576 pixels
