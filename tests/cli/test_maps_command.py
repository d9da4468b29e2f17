"""`hybrid-mpi maps`, against sums taken galaxy by galaxy."""

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from sample_files import cap_mask, healpy_file, read, save_map

from hybrid_mpi.cli import main
from tools.benchmarks import catalogue_memory

NSIDE, SHELLS = 4, [(0.1, 0.03), (0.2, 0.05)]
_RNG = np.random.default_rng(1)
GALAXIES = Table(
    {
        "ra": _RNG.uniform(0, 360, 20_000),
        "dec": np.degrees(np.arcsin(_RNG.uniform(-1, 1, 20_000))),
        "z": _RNG.gamma(4, 0.04, 20_000),
        "w": _RNG.uniform(0.5, 1.5, 20_000),
        "odds": _RNG.uniform(0.5, 1, 20_000),
    }
)


def pixels(nside, table=GALAXIES):
    return hp.ang2pix(nside, table["ra"], table["dec"], lonlat=True)


@pytest.fixture
def maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GALAXIES.write("galaxies.fits")
    return lambda *args: main(
        ["maps", "galaxies.fits", "-o", "maps.fits", "--nside", str(NSIDE), *map(str, args)]
    )


def test_each_shell_holds_the_papers_estimators(maps, tmp_path):
    mask = cap_mask(16)
    shells = [word for shell in SHELLS for word in ("--shell", *shell)]
    options = ["--weight", "w", "--cut", "0.6 < odds <= 0.95", "--template", "odds"]
    assert maps("--mask", healpy_file(tmp_path / "mask.fits", mask), *shells, *options) == 0
    kept = GALAXIES[(mask[pixels(16)] > 0) & (GALAXIES["odds"] > 0.6) & (GALAXIES["odds"] <= 0.95)]
    coverage = hp.ud_grade(mask, NSIDE)
    for number, (centre, width) in enumerate(SHELLS, 1):
        written = hp.read_map("maps.fits", field=None, hdu=number).T
        weight = kept["w"] * np.exp(-((kept["z"] - centre) ** 2) / (2 * width**2))
        offset = kept["z"] - np.average(kept["z"], weights=weight)
        for pixel in np.unique(pixels(NSIDE, kept)):
            here = pixels(NSIDE, kept) == pixel
            w, mean = weight[here], coverage[pixel] * weight.sum() / coverage.sum()
            density = [w.sum(), w @ w, coverage[pixel], w.sum() / mean - 1]
            fluctuations = [w @ offset[here] / w.sum(), w @ offset[here] / mean]
            assert np.allclose(
                written[pixel], [*density, *fluctuations, kept["odds"][here].mean()], rtol=1e-10
            )
        assert np.all(written[coverage == 0] == [hp.UNSEEN, hp.UNSEEN, 0, *[hp.UNSEEN] * 4])


def test_the_output_brings_its_coverage_and_shot_noise_to_a_config(maps, tmp_path):
    mask = cap_mask(16)
    assert (
        maps("--mask", healpy_file(tmp_path / "m.fits", mask), "--weight", "w", "--template", "q=odds") == 0
    )
    found = read(NSIDE, counts="maps.fits", q="maps.fits", min_coverage=0)
    weight = GALAXIES["w"] * mask[pixels(16)]
    assert np.array_equal(found.coverage, hp.ud_grade(mask, NSIDE)[found.pixels])
    assert np.allclose(found.counts, np.bincount(pixels(NSIDE), weight, 192)[found.pixels])
    assert np.allclose(found.count_variance, np.bincount(pixels(NSIDE), weight**2, 192)[found.pixels])
    assert 0.5 < found.templates["q"].min() < found.templates["q"].max() < 1


@pytest.mark.parametrize("form", ["healpy", "HealSparse", "npy", "text", "CSV"])
def test_the_mask_may_come_in_any_form(maps, tmp_path, form):
    table = save_map(form, tmp_path / "mask", np.where(cap_mask(8), 1.0, np.nan), "nested")
    assert maps("--mask", table.pop("path"), *(f"--mask-{key}={value}" for key, value in table.items())) == 0
    counts = np.bincount(pixels(NSIDE), cap_mask(8)[pixels(8)], 192)
    assert np.array_equal(hp.read_map("maps.fits").clip(min=0), counts)


def test_galaxies_are_rotated_to_the_masks_frame(maps, tmp_path):
    assert maps("--mask", healpy_file(tmp_path / "mask.fits", np.ones(192), coord="G")) == 0
    galactic = SkyCoord(GALAXIES["ra"], GALAXIES["dec"], unit="deg").galactic
    counts, header = hp.read_map("maps.fits", h=True)
    assert np.array_equal(counts, np.bincount(hp.ang2pix(NSIDE, galactic.l.deg, galactic.b.deg, lonlat=True)))
    assert dict(header)["COORDSYS"] == "G"


def test_without_a_footprint_there_is_no_density_contrast(maps, capsys):
    assert maps("--shell", 0.1, 0.03) == 0
    assert Table.read("maps.fits").colnames == ["COUNTS", "COUNTS_VAR", "ARF_I"]
    assert "Give --mask or --full-sky" in capsys.readouterr().err


def test_a_part_of_the_sky_given_as_all_of_it_is_noticed(maps, capsys):
    assert maps("--full-sky", "--cut", "dec > 0") == 0
    assert "wide patches without a galaxy" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--nside", 100], "--nside must be a power of 2"),
        (["--shell", 9, 0.01], "no galaxy of positive weight within 3σ"),
        (["--shell", 0.1, 0], "a width above 0"),
        (["--template", "odd"], "Did you mean 'odds'?"),
        (["--template", "counts=odds"], "is taken"),
        (["--mask-ordering", "ring"], "needs --mask"),
        (["--mask", "galaxies.fits"], "--mask-column"),
        (["-o", "galaxies.fits", "--overwrite"], "is also an input"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(maps, tmp_path, capsys, args, message):
    assert maps(*args) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["galaxies.fits"]


def test_output_is_replaced_only_on_request(maps, tmp_path):
    (tmp_path / "maps.fits").write_text("earlier")
    assert maps() == 2
    assert maps("--overwrite", "--cut", "z > 99") == 2
    assert (tmp_path / "maps.fits").read_text() == "earlier"
    assert maps("--overwrite") == 0
    assert hp.read_map("maps.fits").sum() == len(GALAXIES)


def test_2mrs_goes_through(shared_data, tmp_path, capsys):
    path, output = shared_data / "catalogues/local_sources_ned_2mrs.csv", tmp_path / "2mrs.fits"
    assert main(["maps", str(path), "-o", str(output), "--nside", "16", "--shell", "0.03", "0.01"]) == 0
    assert "1,404 dropped with z ≤ 0" in capsys.readouterr().out
    table = Table.read(path)
    weight = np.exp(-0.5 * ((table["z"] - 0.03) / 0.01) ** 2) * (table["z"] > 0)
    assert np.allclose(hp.read_map(output), np.bincount(pixels(16, table), weight, 12 * 16**2))


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "rows"), [("fits", 900_000), ("csv", 60_000), ("parquet", 300_000)])
def test_no_row_is_lost_between_chunks(tmp_path, suffix, rows):
    catalogue_memory.simulate(path := tmp_path / f"simulated.{suffix}", rows)
    assert main(["maps", str(path), "-o", str(tmp_path / "maps.fits"), "--nside", "2"]) == 0
    assert hp.read_map(tmp_path / "maps.fits").sum() == rows
