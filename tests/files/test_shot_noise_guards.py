"""Inputs that would give a wrong shot noise are named, and sound ones are not."""

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from sample_files import healpy_file, read

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import CatalogueSource
from hybrid_mpi.files.catalogues.reader import Catalogue

ROWS, NSIDE = 40_000, 16
_RNG = np.random.default_rng(6)
POINTS = Table({"RA": _RNG.uniform(0, 360, ROWS), "DEC": _RNG.uniform(-60, 60, ROWS)})
COUNTS = 1.0 * _RNG.poisson(12, 12 * NSIDE**2)


def read_through(path, key="", **keys):
    catalogue = Catalogue(CatalogueSource(path=path, **keys), key=key)
    list(catalogue.chunks())
    return catalogue


def weight_warnings(tmp_path, weights):
    Table(dict(POINTS) | {"W": weights}).write(tmp_path / "g.fits")
    return read_through(tmp_path / "g.fits", weight="W").warnings


def test_a_wild_weight_is_named_by_its_row_with_its_share_of_the_variance(tmp_path):
    weights = np.ones(ROWS)
    weights[[5, 1233]] = np.nan, 9999  # a dropped row keeps its number
    (warning,) = weight_warnings(tmp_path, weights)
    assert "row 1,234 of g.fits" in warning
    assert f"holds {9999**2 / (9999**2 + ROWS - 2):.2%} of the variance" in warning


def test_many_wild_weights_are_counted_in_any_unit(tmp_path):
    (warning,) = weight_warnings(tmp_path, 1e-6 * np.where(np.arange(ROWS) % 400, 1, 99))
    assert "With 99 more such rows, it is 96.09%" in warning


def test_weights_that_merely_vary_pass(tmp_path):
    assert weight_warnings(tmp_path, np.random.default_rng(1).lognormal(0, 0.7, ROWS)) == []


@pytest.mark.parametrize("name", ["copy.fits", "copy.fits.gz", "shuffled.csv"])
def test_a_copy_of_randoms_is_refused_however_it_was_saved_and_one_of_galaxies_is_named(tmp_path, name):
    first, second = POINTS[:2000], POINTS[2000:4000]
    first.write(tmp_path / "0.fits")
    second.write(tmp_path / "1.fits")
    assert read_through(tmp_path, "--randoms").rows == 4000
    rounded = Table({name: np.round(first[name][::-1], 5) for name in first.colnames})
    (rounded if "shuffled" in name else first).write(tmp_path / name)
    with pytest.raises(InputError, match=rf"{name}: holds the same positions as .*0\.fits"):
        read_through(tmp_path, "--randoms")
    assert "holds the same positions as" in read_through(tmp_path).warnings[0]


def counts_with(tmp_path, variance):
    path = healpy_file(tmp_path / "n.fits", [COUNTS, variance], column_names=["COUNTS", "COUNTS_VAR"])
    return read(NSIDE, counts=path)


@pytest.mark.parametrize("factor", [0, 1e-20, np.arange(len(COUNTS)) % 2])
def test_a_variance_of_zero_is_refused_by_its_column(tmp_path, factor):
    with pytest.raises(InputError, match="column COUNTS_VAR is 0"):
        counts_with(tmp_path, factor * COUNTS)


def test_a_pixel_that_holds_most_of_the_variance_is_named(tmp_path):
    (warning,) = counts_with(tmp_path, COUNTS + 9999**2 * (np.arange(len(COUNTS)) == 77)).warnings
    assert "RING pixel 77 at Nside 16 holds 100.0% of COUNTS_VAR" in warning


@pytest.mark.parametrize("mean", [1, 12, 1e6])
@pytest.mark.parametrize("unit", [1, 2, 1000, 1 / hp.nside2pixarea(64, degrees=True) * 50])
def test_whole_counts_in_another_unit_are_not_taken_for_poisson(tmp_path, mean, unit):
    counts = np.round(unit * np.random.default_rng(2).poisson(mean, len(COUNTS)))
    warnings = read(NSIDE, counts=healpy_file(tmp_path / "n.fits", counts)).warnings
    assert any("not Poisson in this unit" in text for text in warnings) == (unit != 1)
