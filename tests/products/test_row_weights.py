"""The weights that `clean` gives to the rows of galaxies and randoms."""

import json
from pathlib import Path

import healpy as hp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table
from sample_files import cap_mask, healpy_file, power_law, smooth_map

from hybrid_mpi.cli import main
from hybrid_mpi.products.row_weights import names_for
from tools.support.commands import hybrid_mpi, write_config

pytestmark = pytest.mark.slow

NSIDE, CENTRE, WIDTH = 16, 0.1, 0.012
MASK, STARS = cap_mask(NSIDE), smooth_map(NSIDE)
CUT, WEIGHT = "BITS & 2 == 0", "1 / FRAC"


def points(rng, count, chance):
    ra, dec = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    columns = {"RA": ra, "DEC": dec, "Z": rng.uniform(0.01, 0.3, count), "FRAC": rng.uniform(0.6, 1, count)}
    table = Table(columns | {"BITS": rng.integers(0, 3, count), "CAP": np.where(dec > 30, "N", "S")})
    return table[rng.random(count) < chance[pixels(table)]]


def pixels(table):
    return hp.ang2pix(NSIDE, table["RA"], table["DEC"], lonlat=True)


def cleaned(home, name, **changes):
    catalogue = {"path": ["N.fits", "S.fits"], "cut": CUT, "weight": WEIGHT} | changes
    config = {
        "mocks": 20,
        "sky": {"nside": NSIDE, "counts": "maps.fits", "spectrum": "cl.txt", "rescale": "none"},
        "templates": {"stars": "stars.fits"},
        "hybrid": {"null_mocks": 20},
        "clean": {"method": "additive", "catalogue": catalogue, "randoms": {"path": "randoms", "cut": CUT}},
    }
    hybrid_mpi("clean", write_config(home / f"{name}.toml", config), "-o", home / name, expect=0)
    return json.loads((home / name / "summary.json").read_text())


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A thin shell of a sparse sample, so that many pixels hold only its far tail."""
    home, rng = tmp_path_factory.mktemp("weights"), np.random.default_rng(1)
    galaxies, randoms = points(rng, 60_000, MASK * (STARS / STARS.max()) ** 2), points(rng, 500_000, MASK)
    for cap in "NS":
        galaxies[galaxies["CAP"] == cap].write(home / f"{cap}.fits")
    pq.write_to_dataset(
        pa.table(dict(randoms)), home / "randoms", ["CAP"], basename_template="part-{i}.parquet"
    )
    healpy_file(home / "stars.fits", STARS)
    np.savetxt(home / "cl.txt", np.c_[2:48, power_law(np.arange(2, 48))])
    options = ["--randoms", home / "randoms", "--randoms-cut", CUT, "--cut", CUT, "--weight", WEIGHT]
    options += ["--shell", CENTRE, WIDTH, "--nside", NSIDE, "-o", home / "maps.fits"]
    assert main(["maps", *map(str, [home / "N.fits", home / "S.fits", *options])]) == 0
    return home


@pytest.fixture(scope="module")
def summary(home):
    return cleaned(home, "out")


def matched(home, summary, kind):
    """The input's rows and their weights, file after file."""
    files = summary["weights"][kind]["files"]
    for name, source in files.items():
        assert fits.getval(home / "out" / name, "SOURCE", 1) == source
    read = fits.getdata if kind == "galaxies" else lambda path: Table.read(path).as_array()
    rows = np.concatenate([read(source) for source in files.values()])
    return rows, np.concatenate([fits.getdata(home / "out" / name) for name in files])


@pytest.mark.parametrize("kind", ["galaxies", "randoms"])
def test_each_row_has_its_own_shell_and_corrective_weight(home, summary, kind):
    rows, found = matched(home, summary, kind)
    smooth = hp.read_map(home / "out/weights.fits", field=["WEIGHT_SMOOTH"])[pixels(rows)]
    used = (rows["BITS"] & 2 == 0) & (hp.read_map(home / "out/mask.fits")[pixels(rows)] > 0)
    shell = np.exp(-0.5 * ((rows["Z"] - CENTRE) / WIDTH) ** 2)
    total = shell * smooth / rows["FRAC"] if kind == "galaxies" else shell
    np.testing.assert_allclose(found["WEIGHT_SHELL"], np.where(used, shell, np.nan))
    np.testing.assert_allclose(found["WEIGHT_TOTAL"], np.where(used, total, 0))
    np.testing.assert_array_equal(found["PIXEL"], np.where(rows["BITS"] & 2, -1, pixels(rows)))
    assert summary["weights"][kind]["weighted"] == used.sum()
    if kind == "randoms":
        np.testing.assert_allclose(found["SELECTION"][used], 1 / smooth[used])


def test_the_files_are_named_after_their_inputs(summary):
    names = [
        "galaxy_weights_N",
        "galaxy_weights_S",
        "random_weights_CAP=N_part-0",
        "random_weights_CAP=S_part-0",
    ]
    assert [name for name in summary["files"] if "_weights" in name] == [f"{name}.fits" for name in names]
    assert names_for("w", [Path("a.fits"), Path("A.csv")]) == ["w_1_a.fits", "w_2_A.fits"]


def test_a_pixel_with_only_the_shells_tail_counts_as_empty(home, summary):
    rows, found = matched(home, summary, "galaxies")
    counts = hp.read_map(home / "maps.fits")[pixels(rows)]
    used, has_weight = np.isfinite(found["WEIGHT_SHELL"]), np.isfinite(found["WEIGHT"])
    assert np.count_nonzero(used & (counts < 1e-6)) > 100
    assert not has_weight[counts < 0.01].any()
    assert has_weight[used & (counts > 0.03)].all()
    weights = found["WEIGHT"][has_weight]
    assert np.abs(weights).max() < 100
    summed = np.bincount(
        pixels(rows)[has_weight], (found["WEIGHT"] * found["WEIGHT_SHELL"] / rows["FRAC"])[has_weight]
    )
    occupied = np.unique(pixels(rows)[has_weight])
    np.testing.assert_allclose(summed[occupied], hp.read_map(home / "out/corrected.fits")[occupied])

    assert summary["weights"]["use"] == "WEIGHT_TOTAL"
    assert summary["weights"]["galaxies"]["range"]["WEIGHT"] == [weights.min(), weights.max()]
    (warning,) = [text for text in summary["warnings"] if text.startswith("clean.")]
    assert f"{np.count_nonzero(weights < 0):,} galaxies have a negative WEIGHT" in warning


def test_a_catalogue_that_is_not_the_maps_is_noticed(home):
    warnings = cleaned(home, "unweighted", weight=[])["warnings"]
    assert any("its rows do not add up to the map" in text for text in warnings)


@pytest.mark.slow
def test_rows_outside_a_shells_own_cut_get_no_weight(home, monkeypatch):
    monkeypatch.chdir(home)
    cuts = ["--shell-cut", "all", "--shell-cut", "FRAC > 0.7"]
    assert main(["maps", "N.fits", "--full-sky", "--nside", "16", *cuts, "-o", "nested.fits"]) == 0
    sky = {"nside": NSIDE, "counts": {"path": "nested.fits", "hdu": "SHELL2"}, "spectrum": "cl.txt"}
    sky["mask"] = str(healpy_file("dense.fits", 1.0 * (hp.read_map("nested.fits") > 0)))
    config = {
        "sky": sky,
        "templates": {"stars": "stars.fits"},
        "clean": {"method": "none", "catalogue": "N.fits"},
    }
    done = hybrid_mpi(
        "clean", write_config(home / "nested.toml", config), "-o", "nested", "--weights-only", expect=0
    )
    assert "do not add up" not in done.stderr
    rows, found = fits.getdata("N.fits"), fits.getdata("nested/galaxy_weights.fits")
    used = np.isfinite(found["WEIGHT_SHELL"])
    assert used.sum() > 1000
    assert np.array_equal(found["WEIGHT_TOTAL"][used] > 0, rows["FRAC"][used] > 0.7)
