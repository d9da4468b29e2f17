"""DESI's clustering catalogues and imaging maps, simulated with fibre incompleteness and tiling."""

import shlex
import shutil
import tomllib
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from sample_files import healpy_file, read, smooth_map

from hybrid_mpi.cli import main
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.products import simulated_catalogues, simulated_desi
from hybrid_mpi.sky.footprint import Footprint

NSIDE, TARGETS = 16, 150
RIGHT = "WEIGHT / WEIGHT_SYS"
MASK = 1.0 * (np.abs(hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1] - 30) < 12)
STARS, DUST = smooth_map(NSIDE), smooth_map(NSIDE, 2.0)
SELECTION = STARS / STARS[MASK > 0].mean()
NORTH, SOUTH = (f"LSScats/hpmaps/SIM_mapprops_healpix_nested_nside256_{letter}.fits" for letter in "NS")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A sky without clustering, whose targets follow `SELECTION`."""
    folder, rng = tmp_path_factory.mktemp("desi"), np.random.default_rng(8)
    (folder / "LSScats/hpmaps").mkdir(parents=True)
    footprint = Footprint(NSIDE, np.flatnonzero(MASK), MASK[MASK > 0])
    selection, dust = SELECTION[footprint.pixels], DUST[footprint.pixels]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulated_catalogues, "RANDOMS_A_GALAXY", 3)
        patch.setattr(simulated_desi, "IMAGING_NSIDE", 32)
        simulated_desi.write_catalogues(
            folder, footprint, rng.poisson(TARGETS * selection), selection, dust, rng
        )
        maps = {"STARDENS": STARS[footprint.pixels], "EBV": dust, "KAPPA_PLANCK": dust - 3}
        simulated_desi.write_imaging(folder, footprint, maps)
    return folder


@pytest.fixture
def run(home, monkeypatch, capsys):
    monkeypatch.chdir(home)

    def run(*words, expect=0):
        assert main(list(map(str, words))) == expect
        return capsys.readouterr()

    return run


def files(kind):
    return sorted(Path("LSScats").glob(f"*.{kind}.fits"))


def patterns(path):
    """The map's slope on each pixel's mean NTILE and FRAC_TLOBS_TILES, in σ, without the imaging's effect."""
    maps, randoms = fits.getdata(path)[MASK > 0], vstack([Table.read(x) for x in files("ran")])
    pixels = hp.ang2pix(NSIDE, randoms["RA"], randoms["DEC"], lonlat=True)
    sums = [np.bincount(pixels, randoms[x], len(MASK))[MASK > 0] for x in ("NTILE", "FRAC_TLOBS_TILES")]
    density = (1 + maps["DELTA"]) / SELECTION[MASK > 0]
    means = sums / np.bincount(pixels, minlength=len(MASK))[MASK > 0]
    return np.abs([np.corrcoef(density, mean)[0, 1] * np.sqrt(len(density)) for mean in means])


@pytest.mark.slow
def test_the_weights_that_init_writes_leave_neither_incompleteness_nor_tiling(run, tmp_path):
    text = run("init", "--from", "LSScats").out
    config = tomllib.loads(text)
    assert [config["clean"][key]["weight"] for key in ("catalogue", "randoms")] == [RIGHT, RIGHT]
    assert config["sky"]["regions"] == {"path": "maps.fits", "offsets": True}
    assert config["templates"] == {
        "imaging": {
            "path": str(Path(NORTH).absolute()),
            "join": [str(Path(SOUTH).absolute())],
            "columns": ["STARDENS", "EBV"],
        }
    }
    command = shlex.split(next(x for x in text.splitlines() if "hybrid-mpi maps" in x)[1:])[1:]
    assert "DESI" not in run(*command, "--nside", NSIDE, "-o", tmp_path / "maps.fits").err
    assert patterns(tmp_path / "maps.fits").max() < 3
    # The imaging's own effect is still there, for `clean` to find.
    density = 1 + fits.getdata(tmp_path / "maps.fits")["DELTA"][MASK > 0]
    assert np.polyfit(SELECTION[MASK > 0], density, 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("galaxies", "randoms", "warning", "pattern"),
    [
        ("WEIGHT_COMP * WEIGHT_ZFAIL", "FRAC_TLOBS_TILES", None, None),
        ("WEIGHT_COMP * WEIGHT_ZFAIL", "NTILE > 0", "fibre incompleteness is left in the map", 1),
        (RIGHT, "FRAC_TLOBS_TILES", "imprints the tiling unless", 0),
        (RIGHT, f"{RIGHT} * FRAC_TLOBS_TILES", "is applied twice", 1),
        (f"{RIGHT} * WEIGHT_FKP", RIGHT, "WEIGHT_FKP follows the tiling", 0),
    ],
)
def test_weights_draw_a_warning_if_and_only_if_they_leave_a_pattern(
    run, tmp_path, galaxies, randoms, warning, pattern
):
    options = ["--weight", galaxies, "--randoms", *files("ran"), "--randoms-weight", randoms]
    printed = run("maps", *files("dat"), *options, "--nside", NSIDE, "-o", tmp_path / "maps.fits").err
    found = patterns(tmp_path / "maps.fits")
    assert (
        (warning in printed and found[pattern] > 5)
        if warning
        else ("DESI" not in printed and found.max() < 3)
    )


def test_the_northern_and_southern_maps_join_without_their_zeros(home):
    maps = read(NSIDE, imaging={"path": home / NORTH, "join": home / SOUTH, "columns": ["STARDENS", "EBV"]})
    assert np.array_equal(maps.pixels, np.flatnonzero(MASK))
    assert np.allclose(maps.templates["STARDENS"], STARS[maps.pixels], rtol=1e-6)
    assert (maps.frame, maps.warnings, maps.coverage.min()) == ("equatorial", [], 1)
    north = read(NSIDE, imaging={"path": home / NORTH, "columns": "*"}, min_coverage=0)
    assert np.allclose(north.templates["EBV"], DUST[north.pixels], rtol=1e-6)
    assert "KAPPA_PLANCK looks like a map of lensing" in north.warnings[0]
    assert north.hashes["templates.EBV"] != maps.hashes["templates.EBV"]


def test_any_maps_join_once_their_marks_are_declared(tmp_path):
    halves = [healpy_file(tmp_path / f"{at}.fits", DUST * (at == MASK)) for at in (0, 1)]
    given = {"path": halves[0], "join": halves[1]}
    assert np.array_equal(read(NSIDE, t=given | {"unobserved": 0}).templates["t"], DUST)
    with pytest.raises(InputError, match=r"100% of it lies where 0.fits is observed too.*t\.unobserved"):
        read(NSIDE, t=given)
    with pytest.raises(InputError, match="their Nside or frame differs"):
        read(NSIDE, t=given | {"join": healpy_file(tmp_path / "8.fits", smooth_map(8))})


def test_renamed_hdf5_catalogues_are_known_by_their_columns(run, tmp_path):
    for name, kind in (("a.h5", "dat"), ("b.h5", "ran")):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_group("LSS").update(dict(Table.read(files(kind)[0])[:500]))
    clean = tomllib.loads(run("init", "--from", tmp_path).out)["clean"]
    assert clean["randoms"] == {"path": str(tmp_path / "b.h5"), "weight": RIGHT}
    assert "need its randoms" in run("init", "--from", tmp_path / "a.h5").out


@pytest.mark.parametrize(
    ("name", "message"), [("QSO_NGC", "several tracers: QSO, SIM"), ("SIM", "repeat the rows")]
)
def test_catalogues_that_are_not_parts_of_one_are_refused(run, tmp_path, name, message):
    other = shutil.copy(files("dat")[0], tmp_path / f"{name}_clustering.dat.fits")
    assert message in run("init", "--from", *files("dat"), other, expect=2).err
