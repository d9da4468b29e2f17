import json
import shutil

import h5py
import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.io import fits

from hybrid_mpi import RunError, clean
from hybrid_mpi.cli import main
from hybrid_mpi.config.load import load_config
from hybrid_mpi.workflows.set_up import KeptSetUp
from tools.support.commands import hybrid_mpi, write_config
from tools.support.undrawn import drawing

ODD = '<b>seeing</b> $é"'
PLUGIN = """
import numpy as np
from hybrid_mpi import Correction, Method

class Jittery(Method):
    def calibrate(self, statistics):
        self.kept = lambda: statistics  # a method need not be picklable once it is calibrated

    def clean(self, observation, rng):
        regression, templates = self.context.regression, self.context.templates
        zeta = regression.fit(regression.project(observation.density), np.ones(len(templates), bool))
        half = zeta / 2 + rng.normal(0, 1e-3, len(zeta))
        product = np.prod(1 + half[:, None] * templates, axis=0)
        return Correction(product, half @ templates, epsilon=half, beta=half)

class Broken(Method):
    def clean(self, observation, rng):
        raise ZeroDivisionError("on any map")

class Frail(Jittery):
    def clean(self, observation, rng):
        assert abs(observation.density.mean() - 1) < 1e-9, "on mocks"
        return super().clean(observation, rng)
"""
TABLE = {
    "mocks": 20,
    "plugins": {name.lower(): f"plugin.py:{name}" for name in ("Jittery", "Broken", "Frail")},
    "sky": {"nside": 32, "counts": "maps.fits"},
    "templates": {"stars": "sim/templates.fits", ODD: {"path": "sim/templates.fits", "column": "fwhmg"}},
    "hybrid": {"null_mocks": 20},
    "clean": {"method": "jittery", "catalogue": {"path": "sim/catalogue.fits", "cut": ["Z < 0.12"]}},
}


def run(*arguments):
    return main(list(map(str, arguments)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("a survey é")
    sim = home / "sim"
    assert run("simulate", "-o", sim, "--nside", 32, "--galaxies", 5000, "--beta", "fwhmg=0.2") == 0
    cut = ("--cut", "Z < 0.12", "--mask", sim / "mask.fits")
    assert run("maps", sim / "catalogue.fits", "-o", home / "maps.fits", "--nside", 32, *cut) == 0
    (home / "plugin.py").write_text(PLUGIN)
    with drawing():
        assert run("clean", write_config(home / "clean.toml", TABLE), "-o", home / "out") == 0
    return home


def test_healpy_reads_the_maps(home):
    observed, out = hp.read_map(home / "maps.fits"), home / "out"
    corrected, header = hp.read_map(out / "corrected.fits", h=True)
    assert (dict(header)["ORDERING"], dict(header)["COORDSYS"]) == ("RING", "C")
    weight, _, divisor, additive, empty = hp.read_map(out / "weights.fits", field=None)
    inside = hp.read_map(out / "mask.fits") > 0
    assert 0 < inside.sum() < len(inside) == 12 * 32**2
    np.testing.assert_array_equal(corrected == hp.UNSEEN, ~inside)
    np.testing.assert_allclose(corrected[inside], (observed / divisor - additive)[inside])
    np.testing.assert_array_equal(empty == 1, inside & (observed == 0))
    assert (empty == 1).any()
    np.testing.assert_array_equal(weight == hp.UNSEEN, empty != 0)


def test_the_galaxies_weights_add_up_to_the_corrected_map(home):
    galaxies, weights = (
        fits.getdata(home / "sim/catalogue.fits"),
        fits.getdata(home / "out/galaxy_weights.fits"),
    )
    pixels = hp.ang2pix(32, galaxies["RA"], galaxies["DEC"], lonlat=True)
    kept = (galaxies["Z"] < 0.12) & (hp.read_map(home / "out/mask.fits")[pixels] > 0)
    np.testing.assert_array_equal(np.isfinite(weights["WEIGHT"]), kept)
    total = np.bincount(pixels[kept], weights["WEIGHT"][kept])[pixels[kept]]
    np.testing.assert_allclose(total, hp.read_map(home / "out/corrected.fits")[pixels[kept]])


@pytest.mark.slow
def test_galaxies_in_the_holes_of_a_finer_mask_get_no_weight(home, tmp_path):
    mask = hp.ud_grade(hp.read_map(home / "sim/mask.fits"), 128)
    mask[::5] = 0
    hp.write_map(tmp_path / "holes.fits", mask, coord="C")
    cut = ("--cut", "Z < 0.12", "--mask", tmp_path / "holes.fits")
    assert run("maps", home / "sim/catalogue.fits", "-o", tmp_path / "maps.fits", "--nside", 32, *cut) == 0
    sky = {"nside": 32, "counts": str(tmp_path / "maps.fits"), "mask": str(tmp_path / "holes.fits")}
    assert run("clean", write_config(home / "holes.toml", TABLE | {"sky": sky}), "-o", tmp_path / "out") == 0
    weights = fits.getdata(tmp_path / "out/galaxy_weights.fits")
    weights = weights[np.isfinite(weights["WEIGHT"])]
    total = np.bincount(weights["PIXEL"], weights["WEIGHT"])[weights["PIXEL"]]
    np.testing.assert_allclose(total, hp.read_map(tmp_path / "out/corrected.fits")[weights["PIXEL"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "code", "text"),
    [
        ({"clean": {"catalogue": "no.fits"}}, 2, "clean.catalogue: "),
        ({"sky": {"nside": 32}, "clean": {"shells": {"a": {"counts": "maps.fits"}}}}, 0, "of shell a"),
    ],
)
def test_check_covers_cleaning_beside_a_scenario(home, change, code, text):
    config = write_config(home / "both.toml", TABLE | {"scenarios": {"plain": {}}} | change)
    result = hybrid_mpi("check", config, "--quick", expect=code)
    assert text in result.stdout + result.stderr


@pytest.mark.parametrize(("stage", "column"), [("before", 3), ("after", 5), ("debiased", 7)])
def test_sacc_reads_what_the_text_files_hold(home, stage, column):
    data, table = (
        sacc.Sacc.load_fits(str(home / "out/bandpowers.sacc")),
        np.loadtxt(home / "out/bandpowers.txt"),
    )
    ell, cl, covariance, rows = data.get_ell_cl(
        "galaxy_density_cl", stage, stage, return_cov=True, return_ind=True
    )
    np.testing.assert_allclose([ell, cl, np.sqrt(np.diag(covariance))], table.T[[0, column, column + 1]])
    np.testing.assert_allclose(covariance, np.loadtxt(home / f"out/covariance_{stage}.txt"))
    windows = data.get_bandpower_windows(rows).weight.T
    np.testing.assert_allclose(windows, np.loadtxt(home / "out/windows.txt"))
    # The map's own mean takes a part of the first band, and next to nothing of the last.
    assert 0.8 < windows[0, 2:].sum() < 0.97
    assert windows[-1, 2:].sum() == pytest.approx(1, abs=1e-3)


def test_a_lone_maps_two_sacc_files_give_the_same_science(home):
    joint, stages = (
        sacc.Sacc.load_fits(str(home / "out" / name)) for name in ("spectra.sacc", "bandpowers.sacc")
    )
    _, values, covariance, rows = stages.get_ell_cl("galaxy_density_cl", "debiased", "debiased", True, True)
    spectrum = np.append([0, 0], 1 / np.arange(2, 96))
    ours = stages.tracers["debiased"].beam ** 2 * spectrum @ stages.get_bandpower_windows(rows).weight
    theirs = spectrum @ joint.get_bandpower_windows(joint.indices()).weight
    np.testing.assert_allclose(joint.mean / theirs, values / ours)
    np.testing.assert_allclose(
        joint.covariance.dense / np.outer(theirs, theirs), covariance / np.outer(ours, ours)
    )


@pytest.mark.slow
def test_the_function_stops_at_its_time_limit_and_the_same_call_resumes(home, tmp_path, monkeypatch):
    monkeypatch.setattr("hybrid_mpi.workflows.set_up.WORTH_KEEPING", 0)
    with pytest.raises(RunError, match="Stopped early by the time limit"):
        clean(home / "clean.toml", tmp_path, time_limit=0, quiet=True)
    assert not (tmp_path / "summary.json").exists()
    assert any(tmp_path.rglob("calibration-*.h5"))
    config, (kept,) = load_config(home / "clean.toml"), tmp_path.rglob("set-up-*")
    kept.chmod(0o666)
    assert KeptSetUp(config, kept.parent).load() is None
    kept.chmod(0o600)
    monkeypatch.setattr("hybrid_mpi.workflows.clean.load", lambda _: pytest.fail("the set-up was repeated"))
    assert clean(home / "clean.toml", tmp_path, quiet=True) == json.loads(
        (home / "out/summary.json").read_text()
    )


def test_a_kept_set_up_is_not_used_once_an_input_is_edited(home, tmp_path, monkeypatch):
    monkeypatch.setattr("hybrid_mpi.workflows.set_up.WORTH_KEEPING", 0)
    counts = shutil.copy(home / "maps.fits", tmp_path)
    config = load_config(write_config(home / "copy.toml", TABLE | {"sky": {"nside": 32, "counts": counts}}))
    KeptSetUp(config, tmp_path).save("the surveys")
    assert KeptSetUp(config, tmp_path).load() == "the surveys"
    shutil.copy2(home / "maps.fits", counts)
    assert KeptSetUp(config, tmp_path).load() is None


def test_the_correlations_files_hold_what_the_summary_does(home):
    out = home / "out"
    table, found = (
        np.loadtxt(out / "correlation.txt").T,
        json.loads((out / "summary.json").read_text())["correlation"],
    )
    keys = ("theta", "before", "debiased", "integral_constraint")
    np.testing.assert_allclose(table[[0, 3, 7, 9]], [found[key] for key in keys], rtol=1e-5)
    np.testing.assert_allclose(np.diag(np.loadtxt(out / "correlation_covariance_after.txt")), table[6] ** 2)
    assert np.loadtxt(out / "correlation_windows.txt").shape == (table.shape[1], 96)


def test_the_saved_config_repeats_the_forecast_whose_scatter_is_the_error(home, tmp_path):
    hybrid_mpi("run", home / "out/forecast.toml", "-o", tmp_path / "again.h5", expect=0)
    found = json.loads((home / "out/summary.json").read_text())["templates"][ODD]
    with h5py.File(home / "out/forecast.h5") as first, h5py.File(tmp_path / "again.h5") as again:
        assert first["seal"][:].all()
        np.testing.assert_array_equal(first["seal"], again["seal"])
        assert first["true_beta"][0, 0, 1] == found["beta"]
        assert first["beta"][0, :, 1, 1].std(ddof=1) == pytest.approx(found["beta_error"])


def test_the_report_holds_its_figures_and_escapes_names(home):
    page = (home / "out/report.html").read_text("utf-8")
    assert page.count('<img src="data:image/svg+xml;base64,PD94bWwg') == 6 + 2 + 1 + 3 + 2  # "<?xml "
    assert "&lt;b&gt;seeing" in page
    assert "<b>" not in page


def test_the_shifts_are_those_of_the_forecast_file(home, capsys):
    found = json.loads((home / "out/summary.json").read_text("utf-8"))["shifts"]["methods"]
    assert run("shifts", home / "out/forecast.h5", "--skip-diverged", "--format", "json") == 0
    assert found == json.loads(capsys.readouterr().out)["fitted"]
    assert found["none"]["amplitude"]["shift"] > abs(found["jittery"]["amplitude"]["shift"])
    assert "fitted, amplitude: σ = " in (home / "out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_three_ranks_give_what_one_gives(home, tmp_path):
    result = hybrid_mpi("clean", home / "clean.toml", "-o", tmp_path, ranks=3, expect=0)
    assert result.stdout.count("Method: jittery") == 1
    alone, together = contents(home / "out"), contents(tmp_path)
    assert alone.keys() == together.keys() == set(json.loads(alone["summary.json"])["files"])
    # One holds times, and the others an address that sacc takes for a window's name.
    assert {name for name in alone if alone[name] != together[name]} <= {
        "forecast.h5",
        "bandpowers.sacc",
        "spectra.sacc",
    }
    with h5py.File(home / "out/forecast.h5") as one, h5py.File(tmp_path / "forecast.h5") as three:
        np.testing.assert_array_equal(one["seal"], three["seal"])


@pytest.mark.slow
def test_bad_input_under_mpi_gives_one_message_and_writes_nothing(home, tmp_path):
    result = hybrid_mpi(
        "clean", home / "clean.toml", "-o", tmp_path / "new", "--method", "oracle", ranks=2, expect=2
    )
    assert result.stderr.count("error:") == 1
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ((), 2, "Give --overwrite"),
        (("--overwrite", "--method", "broken"), 1, "ZeroDivisionError: on any map"),
        (("--overwrite", "--method", "frail"), 1, "AssertionError: on mocks"),
    ],
)
def test_a_failed_clean_leaves_earlier_output_whole(home, tmp_path, capsys, options, code, message):
    out = shutil.copytree(home / "out", tmp_path / "out")
    assert run("clean", home / "clean.toml", "-o", out, *options) == code
    assert message in capsys.readouterr().err
    assert contents(out) == contents(home / "out")


@pytest.mark.slow
def test_weights_alone_run_no_forecast_and_the_same_command_completes_them(home, tmp_path, capsys):
    command = ("clean", home / "clean.toml", "-o", tmp_path)
    assert run(*command, "--weights-only", "--mocks", 500) == 0
    assert "no errors and no verdict. The same command without --weights-only" in capsys.readouterr().err
    early, whole = contents(tmp_path), contents(home / "out")
    maps = {"corrected.fits", "weights.fits", "mask.fits", "galaxy_weights.fits"}
    assert early.keys() == maps | {"report.html", "summary.json"}
    assert all(early[name] == whole[name] for name in maps)
    short, full = (json.loads(own["summary.json"]) for own in (early, whole))
    assert "verdict" not in short
    for stage in ("before", "after"):
        assert short["templates"][ODD][stage]["rms"] == pytest.approx(full["templates"][ODD][stage]["rms"])
    assert b"<b>" not in early["report.html"]

    assert run(*command, "--method", "additive") == 2
    assert "holds the weights of other inputs or settings" in capsys.readouterr().err
    (tmp_path / "windows.txt").write_text("mine")
    assert run(*command) == 2
    (tmp_path / "windows.txt").unlink()
    written = (tmp_path / "weights.fits").stat().st_mtime_ns
    assert run(*command) == 0
    assert (tmp_path / "weights.fits").stat().st_mtime_ns == written
    assert (tmp_path / "summary.json").read_bytes() == whole["summary.json"]
    assert run(*command, "--weights-only") == 2


def test_the_input_mask_is_not_overwritten_by_the_output_mask(home, capsys):
    config = write_config(home / "masked.toml", TABLE | {"sky": TABLE["sky"] | {"mask": "sim/mask.fits"}})
    assert run("clean", config, "-o", home / "sim", "--overwrite") == 2
    assert "replace mask.fits, an input" in capsys.readouterr().err


@pytest.mark.slow
def test_a_shell_among_several_is_cleaned_as_it_is_alone(home, tmp_path):
    out = shutil.copytree(home / "out", tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    shells = {"z 0.1": {"counts": "maps.fits"}, "pure": {"counts": "maps.fits", "mean_count": 4.0}}
    sky = {"nside": 32, "rescale": "paper"}
    config = write_config(
        home / "shells.toml", TABLE | {"sky": sky, "clean": {"method": "jittery", "shells": shells}}
    )
    assert run("clean", config, "-o", out, "--overwrite") == 0
    joint = {"spectra.sacc", "likelihood.npz", "forecast.h5", "forecast.toml", "report.html", "summary.json"}
    assert {path.name for path in out.iterdir()} - {"arrays"} == {*shells, "notes.txt", *joint}
    assert "hold the same galaxies" in (out / "summary.json").read_text()
    assert (out / "z 0.1/corrected.fits").read_bytes() == (home / "out/corrected.fits").read_bytes()
    assert json.loads((out / "summary.json").read_text())["shells"]["pure"]["mean_count"]["value"] == 4
    assert 'href="./z%200.1/report.html"' in (out / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sky": {"nside": 32}}, "there is no map to clean"),
        ({"clean": {"shells": {"../up": {"counts": "maps.fits"}}}}, "names a folder"),
        (
            {"clean": {"shells": {"a": {"counts": "maps.fits"}, "b": {"counts": "no.fits"}}}},
            "clean.shells.b: ",
        ),
        ({"clean": {"mean_count": 4, "shells": {"a": {"counts": "maps.fits"}}}}, "belongs in each"),
        ({"clean": {"catalogue": "no.fits"}}, "clean.catalogue: "),
        ({"clean": {"catalogue": {"path": "sim/catalogue.fits", "cut": ["Z > 5"]}}}, "no galaxy is left"),
        ({"clean": {"methd": "hybrid"}}, "Did you mean 'method'"),
    ],
)
def test_bad_input_writes_nothing(home, tmp_path, capsys, change, message):
    config = write_config(home / "bad.toml", TABLE | change)
    assert run("clean", config, "-o", tmp_path / "new" / "out", "--method", "additive") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--beta", "star=0.1"), "--beta: no template 'star'"),
        (("--beta", "fwhmg=0.9"), "Choose β between"),
        (("--epsilon", "stars"), "TEMPLATE=NUMBER"),
        (("--nside", 100), "--nside: 100 is not a power of two"),
        (("--galaxies", 10**9), "The limits are"),
        (("--bias", 1, 1), "Give --shell too"),
        (("--shell", 0.3, 0.05, "--form", "desi"), "is for --form plain"),
        (("--shell", 0.3, 0.05, "--bias", 1, -5), "b must be above 0"),
        (("--shell", 0.3, 0.01, "--shell", 1.5, 0.1), "fewer or wider"),
    ],
)
def test_simulate_refuses_bad_options(tmp_path, capsys, options, message):
    assert run("simulate", "-o", tmp_path / "sim", *options) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "sim").exists()
