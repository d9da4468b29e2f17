"""`hybrid-mpi init --from` puts each file under its key, and marks what the files do not say."""

import shlex
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from sample_files import cap_mask, healpy_file, power_law, smooth_map, text_file

from hybrid_mpi.cli import main
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import load_config
from hybrid_mpi.files.maps.assemble import read_sky_maps

NSIDE, ELL = 16, np.arange(48)
MASK, DUST, STARS = cap_mask(NSIDE), smooth_map(NSIDE), smooth_map(NSIDE, 2.0)


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*files):
        capsys.readouterr()
        assert main(["init", "--from", *map(str, files)]) == 0
        run.text = text_file(Path("mine.toml"), capsys.readouterr().out).read_text("utf-8")
        run.todo = [line for line in run.text.splitlines() if line.startswith("# TODO")]
        return tomllib.loads(run.text.replace(f"{tmp_path}/", ""))

    return run


def loaded():
    config = load_config("mine.toml")
    keys = {name: getattr(config.sky, name) for name in ("nside", "mask", "counts", "min_coverage")}
    return read_sky_maps(templates=config.templates, **keys)


@pytest.mark.slow
def test_files_that_say_everything_give_a_config_that_runs_as_it_is(init):
    healpy_file("footprint.fits", MASK)
    healpy_file("galaxy_counts.fits", np.random.default_rng(1).poisson(9 * MASK))
    healpy_file('a "dusty"\nmask_ed sky.fits', DUST)
    Table({"EBV": DUST**2, "STARS": STARS, "LRG": STARS}, meta={"HPXNEST": False}).write("table.fits")
    np.savetxt("theory.txt", np.c_[ELL, power_law(ELL)], header="ell cl")  # as many rows as a map at Nside 2
    table = init(*sorted(Path().iterdir()))
    roles = {"mask": "footprint.fits", "counts": "galaxy_counts.fits", "spectrum": "theory.txt"}
    assert table["sky"] == {"nside": NSIDE, **roles}
    assert init.todo == []
    assert list(loaded().templates) == ['a "dusty"mask_ed sky', "EBV", "STARS"]
    assert main(["check", "mine.toml", "--quick"]) == 0


def test_what_no_file_says_is_marked_and_stops_a_run(init):
    np.save("dust.npy", DUST)
    healpy_file("maskbits.fits", (512 * MASK).astype("i2"))
    np.savetxt("cls.dat", np.c_[ELL, power_law(ELL), power_law(ELL)], header="L TT W1xW1")
    table = init("dust.npy", "maskbits.fits", "cls.dat")
    assert table["templates"] == {"dust": {"path": "dust.npy", "ordering": "?"}}
    assert table["sky"]["mask"] == {"path": "maskbits.fits", "bits": "?"}
    assert table["sky"]["spectrum"] == {"path": "cls.dat", "column": "?", "convention": "?"}
    assert any("The bits that are set: 9 " in line for line in init.todo)
    with pytest.raises(InputError, match=r"templates.dust.ordering: .*'\?'"):
        load_config("mine.toml")


def test_catalogues_get_their_maps_command_and_the_maps_recall_their_cuts(init):
    rng = np.random.default_rng(2)
    for name, count in (("LRG_N", 2000), ("LRG_S", 2000), ("LRG_0.ran", 60_000)):
        ra, dec = rng.uniform(30, 90, count), rng.uniform(0, 40, count)
        columns = {"RA": ra, "DEC": dec, "Z": rng.random(count), "WEIGHT": rng.random(count), "EBV": ra / 900}
        columns["HPXPIXEL"] = hp.ang2pix(64, ra, dec, lonlat=True)
        Table(columns, meta={"HPXNSIDE": 64}).write(f"{name}.fits")
    table = init("LRG_N.fits", "LRG_S.fits", "LRG_0.ran.fits")
    assert table["clean"] == {"catalogue": ["LRG_N.fits", "LRG_S.fits"], "randoms": "LRG_0.ran.fits"}
    assert any("Choose a weight from WEIGHT" in line for line in init.todo)
    command = shlex.split(next(x for x in init.text.splitlines() if "hybrid-mpi maps" in x)[1:])[1:]
    cut = "(Z > 0.1) & (Z < 0.9)"
    shells = ["--shell", "0.3", "0.1", "--shell", "0.6", "0.1"]
    assert main([*command, "--nside", "16", "--cut", cut, "--weight", "WEIGHT", *shells]) == 0

    table = init("maps.fits", "LRG_N.fits")
    assert init.todo == []
    assert table["clean"]["catalogue"] == {
        "path": ["LRG_N.fits", "LRG_S.fits"],
        "weight": ["WEIGHT"],
        "cut": [cut],
    }
    assert table["shells"]["SHELL2"] == {"counts": {"path": "maps.fits", "hdu": "SHELL2"}}
    assert list(loaded().templates) == ["EBV"]


def test_every_unreadable_file_is_named(init, capsys):
    text_file(Path("page.fits"), "<!DOCTYPE html>")
    assert main(["init", "--from", "page.fits", "none.fits"]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "page.fits: is a web page" in printed.err
    assert "none.fits: does not exist" in printed.err


def test_whole_numbers_with_shot_noise_are_galaxies_unless_their_name_says_otherwise(init):
    counts = np.random.default_rng(3).poisson(3 * DUST * MASK)
    healpy_file("sample_3.fits", counts)
    healpy_file("nstars.fits", counts[::-1])
    healpy_file("frames_g.fits", np.round(4 * STARS))  # whole numbers, but smooth
    Table({"N": counts, "EBV": DUST}, meta={"ORDERING": "RING"}).write("table.fits")
    table = init("sample_3.fits", "nstars.fits", "frames_g.fits")
    assert (table["sky"]["counts"], list(table["templates"])) == ("sample_3.fits", ["nstars", "frames_g"])
    assert any("It was taken for galaxies" in line for line in init.todo)
    table = init("table.fits")
    assert table["sky"]["counts"] == {"path": "table.fits", "column": "N"}
    assert table["templates"]["table"]["exclude"] == ["N"]


@pytest.mark.slow
def test_shells_keep_their_own_files_maps_and_lensing_is_no_template(init, capsys):
    rng = np.random.default_rng(1)
    for name, mask in (("near", MASK), ("far", MASK * (np.quantile(DUST, 0.1) < DUST))):
        maps = [rng.poisson(9 * mask), mask, DUST]
        hp.write_map(f"{name}.fits", maps, column_names=["counts", "mask", "dust"], dtype=float)
    hp.write_map(
        "planck.fits", [rng.normal(size=MASK.size), MASK], column_names=["kappa", "mask"], dtype=float
    )
    table = init("near.fits", "far.fits", "planck.fits")

    assert list(table) == ["sky", "shells", "clean"]
    for name, shell in table["shells"].items():
        sources = shell["counts"], shell["mask"], *shell["templates"].values()
        assert [source["path"] for source in sources] == [f"{name}.fits"] * 3
    lensing = table["clean"]["tracers"]["planck"]
    assert (lensing["map"]["column"], lensing["mask"]["column"]) == ("kappa", "mask")
    assert main(["check", "mine.toml", "--quick"]) == 0
    assert "for `clean`" in capsys.readouterr().out


def test_a_lone_map_becomes_a_shell_beside_a_lensing_map(init):
    healpy_file("galaxy_counts.fits", np.random.default_rng(1).poisson(9 * MASK))
    healpy_file("kappa.fits", DUST - DUST.mean())
    healpy_file("stars.fits", STARS)
    table = init("galaxy_counts.fits", "kappa.fits", "stars.fits")
    assert table["shells"] == {"galaxy_counts": {"counts": "galaxy_counts.fits"}}
    assert table["clean"]["tracers"]["kappa"]["map"] == "kappa.fits"
    assert list(table["templates"]) == ["stars"]
