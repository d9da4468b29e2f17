"""`hybrid-mpi maps` on catalogues as surveys publish them: in many files, and with random points."""

import io
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table
from sample_files import cap_mask, healpy_file, read, text_file

from hybrid_mpi.cli import main
from hybrid_mpi.files.catalogues import reader
from hybrid_mpi.files.catalogues.randoms import estimate_density

NSIDE, FINE, DENSITY = 4, 32, 6.0
_RNG = np.random.default_rng(5)
OBSERVED = cap_mask(FINE) * (_RNG.random(12 * FINE**2) > 0.1)
AREA, EXPECTED = hp.ud_grade(OBSERVED, NSIDE), DENSITY * hp.nside2pixarea(NSIDE, degrees=True)


def pixels(table, nside=NSIDE):
    return hp.ang2pix(nside, table["RA"], table["DEC"], lonlat=True)


def uniform(density):
    count = round(density * 41_253)
    ra, dec = _RNG.uniform(0, 360, count), np.degrees(np.arcsin(_RNG.uniform(-1, 1, count)))
    columns = {"RA": ra, "DEC": dec, "EBV": 2 + np.sin(np.radians(ra)), "W": _RNG.uniform(1, 3, count)}
    table = Table(columns | {"BITS": _RNG.integers(0, 4, count), "CAP": np.where(ra < 180, "N", "S")})
    return table[OBSERVED[pixels(table, FINE)] > 0]


GALAXIES, RANDOMS = uniform(0.2), uniform(DENSITY)


def total(table, weights=None):
    return np.bincount(pixels(table), weights, 192)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    for name, table in (("galaxies", GALAXIES), ("randoms", RANDOMS)):
        table.write(folder / f"{name}.fits")
        (folder / name).mkdir()
        for cap in "NS":
            table[table["CAP"] == cap].write(folder / name / f"{cap}.fits")
    GALAXIES.write(folder / "galaxies.xml", format="votable")
    GALAXIES.write(folder / "binary.vot", format="votable", tabledata_format="binary2")
    south = GALAXIES[GALAXIES["CAP"] == "S"]
    south[south.colnames[::-1]].to_pandas().rename(columns=str.lower).to_csv(folder / "S.csv", index=False)
    pq.write_to_dataset(pa.table(dict(GALAXIES)), folder / "parts", partition_cols=["CAP", "BITS"])
    (folder / "parts/_SUCCESS").touch()
    healpy_file(folder / "mask.fits", OBSERVED)
    return folder


@pytest.fixture
def maps(home, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(home)

    def run(*args, expect=0):
        code = main(["maps", *map(str, args), "-o", str(run.path), "--overwrite", "--nside", str(NSIDE)])
        run.out, run.err = capsys.readouterr()
        assert code == expect, run.err
        return None if code else fits.getdata(run.path, memmap=False)

    run.path = tmp_path / "maps.fits"
    return run


@pytest.mark.parametrize(
    "files",
    [
        ["galaxies/N.fits", "galaxies/S.fits"],
        ["galaxies/N.fits", "S.csv"],
        ["galaxies/*.fits"],
        ["galaxies"],
        ["parts"],
        ["parts/*/*/*.parquet"],
        ["galaxies.xml"],
        ["binary.vot"],
    ],
    ids=" ".join,
)
def test_the_same_galaxies_in_any_files_give_the_same_map(maps, files):
    found = maps(*files, "--cut", "CAP == N or BITS & 2 == 0", "--weight", "W * (EBV + BITS - 1)")
    kept = GALAXIES[(GALAXIES["CAP"] == "N") | (GALAXIES["BITS"] & 2 == 0)]
    np.testing.assert_allclose(found["COUNTS"], total(kept, kept["W"] * (kept["EBV"] + kept["BITS"] - 1)))


def test_coverage_is_the_randoms_count_over_the_expected_one(maps):
    found = maps("galaxies.fits", "--randoms", "randoms", "--randoms-density", DENSITY, "--template", "EBV")
    inside = total(RANDOMS) > 0
    np.testing.assert_allclose(found["COVERAGE"], total(RANDOMS) / EXPECTED)
    assert np.all(np.abs(found["COVERAGE"] - AREA) <= 5 * np.sqrt(AREA / EXPECTED))
    np.testing.assert_allclose(
        found["EBV"][inside], total(RANDOMS, RANDOMS["EBV"])[inside] / total(RANDOMS)[inside]
    )
    pairs = (total(GALAXIES)[inside] / len(GALAXIES)) / (total(RANDOMS)[inside] / len(RANDOMS))
    np.testing.assert_allclose(found["DELTA"][inside], pairs - 1)
    assert "warning" not in maps.err


def test_randoms_have_their_own_cuts_and_weights_and_give_templates_and_regions(maps):
    options = ["--randoms-cut", "BITS != 3", "--randoms-weight", "W", "--randoms-density", DENSITY]
    options += ["--template", "log=log(EBV)", "--template", "north=CAP == N", "--template", "twice=2 * log"]
    found = maps(
        "galaxies.fits", "--randoms", "randoms.fits", *options, "--regions", "CAP", "--galaxy-template", "W"
    )
    kept = RANDOMS[RANDOMS["BITS"] != 3]
    weight, inside = total(kept, kept["W"]), total(GALAXIES) > 0
    np.testing.assert_allclose(found["COUNTS"].clip(0), total(GALAXIES))
    np.testing.assert_allclose(found["COVERAGE"], weight / kept["W"].mean() / EXPECTED)
    for name, values in {"log": np.log(kept["EBV"]), "north": kept["CAP"] == "N"}.items():
        np.testing.assert_allclose(
            found[name][inside], total(kept, kept["W"] * values)[inside] / weight[inside]
        )
    assert np.array_equal(found["twice"][inside], 2 * found["log"][inside])
    np.testing.assert_allclose(
        found["W"][inside], total(GALAXIES, GALAXIES["W"])[inside] / total(GALAXIES)[inside]
    )
    assert np.array_equal(found["REGION"][inside], np.where(found["north"][inside] >= 0.5, 1, 2))
    assert [fits.getval(maps.path, f"REGION{label}", 1) for label in (1, 2)] == ["N", "S"]


def test_an_unstated_density_is_estimated_aloud(maps):
    found = maps("galaxies.fits", "--randoms", "randoms.fits")
    assert found["COVERAGE"].sum() == pytest.approx(AREA.sum(), rel=0.02)
    assert "estimated from whole pixels" in maps.out


@pytest.mark.parametrize("mean", [0.3, 1.5, 6, 300])
def test_the_estimate_is_unbiased_however_sparse_the_randoms(mean):
    numbers = np.random.default_rng(1).poisson(mean * hp.reorder(cap_mask(128), r2n=True))
    density, error = estimate_density(numbers, np.ones(len(numbers)))
    # The rim of the cap is under 1% of the whole pixels.
    assert density == pytest.approx(
        mean / hp.nside2pixarea(128, degrees=True), abs=4 * error + 0.005 * density
    )


@pytest.mark.parametrize("mask", [[], ["--mask", "mask.fits"]])
def test_a_config_gets_that_coverage_whole_and_the_randoms_noise(maps, mask):
    found = maps("galaxies.fits", "--randoms", "randoms.fits", "--randoms-density", 0.9 * DENSITY, *mask)
    assert found["COVERAGE"].max() > 1.05
    loaded = read(NSIDE, counts=maps.path, mask="mask.fits" if mask else None, min_coverage=0)
    assert np.array_equal(loaded.coverage, found["COVERAGE"][found["COVERAGE"] > 0])
    np.testing.assert_allclose(loaded.count_variance, loaded.counts * (1 + len(GALAXIES) / len(RANDOMS)))
    assert loaded.warnings == []
    coarse = read(NSIDE // 2, counts=maps.path, min_coverage=0)
    np.testing.assert_allclose(coarse.coverage, hp.ud_grade(found["COVERAGE"], NSIDE // 2)[coarse.pixels])


def test_a_moc_is_applied_point_by_point_below_any_pixel(maps, tmp_path):
    cells = hp.ang2pix(2**20, GALAXIES["RA"][:5], GALAXIES["DEC"][:5], nest=True, lonlat=True)
    moc = text_file(tmp_path / "moc.txt", "20/" + " ".join(map(str, [*cells[:3], *cells[3:] + 1])))
    assert np.array_equal(maps("galaxies.fits", "--mask", moc)["COUNTS"].clip(0), total(GALAXIES[:3]))


@pytest.mark.parametrize(
    ("args", "warning"),
    [
        (["--randoms", "randoms.fits", "--randoms-cut", "W < 1.1"], "own noise matters"),
        (["--randoms", "randoms/N.fits"], "Are the randoms of a part of the survey missing"),
        (["--randoms", "randoms", "--randoms-cut", "CAP == N or W < 2"], "fewer galaxies for each random"),
        (["--randoms", "randoms", "--cut", "BITS & 2 == 0"], "give it as --randoms-cut too"),
        (["--randoms", "randoms", "--randoms-density", 2 * DENSITY], "Is a file missing"),
    ],
)
def test_randoms_that_do_not_fit_the_galaxies_are_named(maps, args, warning):
    maps("galaxies.fits", *args)
    assert warning in maps.err


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["galaxies", "galaxies/N.fits"], "N.fits is given twice"),
        (["galaxies/E*.fits"], "matches no file"),
        (
            ["galaxies.fits", "--randoms", "randoms", "--randoms-density", DENSITY / 2],
            "all the files together",
        ),
        (["galaxies.fits", "--randoms", "randoms", "--randoms-density", 0], "must be a positive number"),
        (["galaxies.fits", "--randoms", "randoms", "--randoms-cut", "WW > 1"], "--randoms-cut 'WW > 1'"),
        (["galaxies.fits", "--randoms", "randoms", "--full-sky"], "Leave out --full-sky"),
        (["galaxies.fits", "--randoms-weight", "W"], "--randoms-weight needs --randoms."),
        (["galaxies.fits", "--regions", "W"], "whole numbers"),
        (["galaxies.fits", "--template", "log(W)"], "Give another as NAME=log(W)"),
        (["galaxies.fits", "--template", "a=W", "--template", "a=EBV"], "given twice"),
        (["galaxies.fits", "--mask", "mask.fits", "--mask-bits", "-1"], "--mask-bits: "),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(maps, args, message):
    maps(*args, expect=2)
    assert message in maps.err
    assert not maps.path.exists()


def test_parts_must_agree_in_their_columns(maps, tmp_path):
    GALAXIES["RA", "DEC", "EBV", "BITS", "CAP"].write(odd := tmp_path / "odd.fits")
    maps("galaxies.fits", odd, expect=2)
    assert f"{odd}: its columns are not those of galaxies.fits: only one has W" in maps.err
    assert maps("galaxies.fits", odd, "--ignore", "w")["COUNTS"].sum() == 2 * len(GALAXIES)


def test_one_part_in_radians_is_noticed(maps, tmp_path):
    table = GALAXIES.copy()
    table["RA"], table["DEC"] = np.radians(table["RA"]), np.radians(table["DEC"])
    table.write(tmp_path / "rad.fits")
    maps("galaxies.fits", tmp_path / "rad.fits", expect=2)
    assert "rad.fits: every angle is below 2π" in maps.err


def test_a_mark_for_missing_data_cannot_hide_in_a_formula(maps, tmp_path):
    table = GALAXIES.copy()
    table["EBV"][::50] = -9999
    table.write(path := tmp_path / "marked.fits")
    maps(path, "--template", "t=W - 3.2 * EBV", expect=2)
    assert "holds -9999" in maps.err
    assert maps(path, "--template", "t=where(EBV == -9999, nan, EBV)")["t"].min() >= 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged or truncated"),
        (lambda text: text.replace("<TD>S</TD>", "", 1), "is damaged"),
        (lambda text: text.replace("<TD>1.", "<TD>1;", 1), "is damaged"),
        (
            lambda text: text.replace("<TABLEDATA>", '<FITS><STREAM href="rows.fits"/></FITS><TABLEDATA>'),
            "never fetched",
        ),
        (
            lambda text: text.replace("<TABLE>", '<INFO name="QUERY_STATUS" value="ERROR"/><TABLE>'),
            "error message",
        ),
        (lambda text: text.replace("VOTABLE", "OTHER"), "not a VOTable"),
    ],
)
def test_a_spoilt_votable_is_refused(maps, tmp_path, spoil, message):
    GALAXIES[:40].write(path := tmp_path / "g.xml", format="votable")
    maps(text_file(path, spoil(Path(path).read_text())), expect=2)
    assert message in maps.err


@pytest.mark.parametrize(("terminal", "shown"), [(True, "%|"), (False, f"of {len(RANDOMS):,} rows read")])
def test_a_long_read_shows_its_progress(maps, monkeypatch, terminal, shown):
    log = io.StringIO()
    log.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", log)
    monkeypatch.setattr(reader, "BAR_DELAY", 0)
    monkeypatch.setattr(reader, "LINE_PAUSE", 0)
    maps("galaxies.fits", "--randoms", "randoms")
    assert shown in log.getvalue()
