"""`run` with [shells], from the config to the result file and what reads it."""

import json

import h5py
import numpy as np
import pytest
import xarray
from shell_runs import EAST, SPECTRUM, TEMPLATES, two_shells

import hybrid_mpi as package
from hybrid_mpi.config.load import config_from_table
from tools.support.commands import hybrid_mpi, write_config
from tools.support.small_runs import differing, small_config

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder, ell = tmp_path_factory.mktemp("spectra"), np.arange(len(SPECTRUM))
    for name, scale in (("bb", 0.25), ("ab", -0.2)):
        np.savetxt(folder / name, np.column_stack([ell, scale * SPECTRUM]))
    b = {"spectrum": str(folder / "bb"), "cross": {"a": str(folder / "ab")}, "shared": {"a": 0.4}}
    table = small_config(mocks=4, methods=["none", "hybrid"], redshift={"slices": 3})
    table["scenarios"]["both"]["shells"] = {"b": {"beta": {"fwhmg": -0.1}}}
    return table | {"shells": {"a": {"mean_count": 300}, "b": b | {"mean_count": 500}}}


@pytest.fixture(scope="module")
def whole(table, tmp_path_factory):
    return package.run(table, tmp_path_factory.mktemp("whole") / "out.h5", quiet=True)


def test_the_file_has_the_documented_layout(whole, table):
    with h5py.File(whole.path) as file:
        assert list(file["pairs/pair"].asstr()) == ["a*a", "a*b", "b*b"]
        assert {"scenario", "mock", "method", "template", "ell", "band", "band_window"} <= set(file)
        pairs = file["pairs/bandpower"][:]
        assert pairs.shape == (2, 4, 2, 3, len(file["band"]))
        assert np.array_equal(pairs[:, :, :, 2].astype("f4"), file["shells/b/bandpower"])
        assert np.isfinite(file["shells/a/redshift/rel_error"][:]).all()
        assert file["pairs/spectrum"][1] == pytest.approx(-0.2 * SPECTRUM)
    with xarray.open_dataset(whole.path, engine="h5netcdf", group="pairs") as pairs:
        assert pairs["bandpower"].dims == ("scenario", "mock", "method", "pair", "band")
    assert config_from_table(whole.provenance["config"]) == config_from_table(table)


def test_any_number_of_ranks_gives_the_same_file(whole, table, tmp_path, output):
    hybrid_mpi("run", write_config(tmp_path / "run.toml", table), "-o", output, ranks=3, expect=0)
    assert differing(output, whole.path) == []


def test_extending_resuming_and_merging_give_the_same_file(whole, table, tmp_path, output):
    package.run(table | {"methods": ["hybrid"], "mocks": 2}, output, quiet=True)
    package.run(table, output, quiet=True)
    with h5py.File(output, "r+") as file:
        file["pairs/bandpower"][0, 1, 1, 1, 0] = file["shells/b/true_beta"][1, 2, 0] = 7
    assert json.loads(hybrid_mpi("status", output, "--json").stdout)["damaged"] == 2
    package.run(table, output, quiet=True)
    assert differing(output, whole.path) == []

    parts = [package.run(table, tmp_path / f"{part}.h5", shard=(part, 2), quiet=True).path for part in (0, 1)]
    hybrid_mpi("merge", *parts, "-o", tmp_path / "merged.h5", expect=0)
    assert differing(tmp_path / "merged.h5", whole.path) == []


def test_a_file_of_other_shells_is_left_alone(whole, table):
    a, b = table["shells"].values()
    changes = {
        "shells.a.mean_count is 300": {"a": a | {"mean_count": 30}, "b": b},
        "the list of shells": {"b": b, "a": a},
        "file of shells.b.cross.a has other": {"a": a, "b": b | {"cross": {"a": b["spectrum"]}}},
    }
    for message, shells in changes.items():
        with pytest.raises(package.InputError, match=message):
            package.run(table | {"shells": shells}, whole.path, quiet=True)


def test_views_show_one_shell_or_pair(whole):
    with h5py.File(whole.path) as file:
        cleaned, reference = file["pairs/bandpower"][1, :, 0], file["pairs/reference_bandpower"][1]
        assert whole.shell("b").errors("both", "none", spectrum="pseudo").bias == pytest.approx(
            file["shells/b/rel_error"][1, :, 0].mean(axis=0), rel=1e-4
        )
    scale = np.sqrt(np.abs(reference[:, 0].mean(axis=0) * reference[:, 2].mean(axis=0)))
    bias = (cleaned - reference)[:, 1].mean(axis=0) / scale
    assert whole.pair("b*a").errors("both", "none").bias == pytest.approx(bias)
    assert np.array_equal(whole.pair("a*b").read("bandpower", "both")[:, 0], cleaned[:, 1])
    injected = [whole.shell(name).read("true_beta", "both").sum(axis=1)[0] for name in whole.shells]
    assert injected == [0.2, -0.1]
    with pytest.warns(RuntimeWarning, match="singular"):
        assert whole.covariance("both", "none") == pytest.approx(np.cov(cleaned.reshape(4, -1).T))
    with pytest.raises(package.InputError, match=r"\.shell\('a'\), or a pair with \.pair\('a\*b'\)"):
        whole.errors("both", "none")


@pytest.mark.usefixtures("drawn")
def test_summary_report_and_check_speak_of_every_pair(whole, table, tmp_path):
    rows = json.loads(hybrid_mpi("summary", whole.path, "--format", "json", expect=0).stdout)["rows"]
    assert {(row["pair"], row["spectrum"]) for row in rows} >= {("a*b", "cross"), ("b*b", "redshift-I")}
    text = hybrid_mpi("summary", whole.path, "--pair", "a*b", "--pair", "a", expect=0).stdout
    assert ("a*b: both" in text, "a*a: both" in text, "b*b" in text) == (True, True, False)
    page = tmp_path / "report.html"
    hybrid_mpi(
        "report", whole.path, "-o", page, "--scenario", "both", "--pair", "a*b", "--pair", "b", expect=0
    )
    assert "Cross-spectra" in page.read_text()
    checked = hybrid_mpi("check", write_config(tmp_path / "run.toml", table), "-o", whole.path, expect=0)
    assert "would be resumed" in checked.stdout


def test_arrays_own_masks_and_own_templates_reach_the_file_and_the_figures(output):
    b = {"mask": EAST, "templates": {"seeing": TEMPLATES["dust"] ** 2}, "mean_count": 50}
    results = package.run(two_shells(b=b), output, quiet=True)
    first, second = map(results.shell, "ab")
    assert (first.noisy, second.noisy, second.templates[-1]) == (False, True, "seeing")
    assert second.f_sky == pytest.approx(EAST.mean())
    assert np.array_equal(second.constant("survey/pixel"), np.flatnonzero(EAST))
    windows = results.pair_windows()
    assert np.array_equal(windows[2], second.constant("band_window"))
    assert np.array_equal(windows[1], results.pair("a*b").constant("band_window"))
    assert not np.allclose(windows[1], windows[2])
    names = set(package.figures(results))
    assert {"pairs-dusty", "cross-a*b-dusty", "errors-b-dusty", "template-b-seeing"} <= names


def test_a_lone_shell_needs_no_choosing(output):
    results = package.run(two_shells(shells={"only": {"spectrum": SPECTRUM}}), output, quiet=True)
    assert results.pairs == ("only*only",)
    assert results.errors("dusty", "none").bias == pytest.approx(
        results.shell("only").errors("dusty", "none").bias
    )


def test_each_shell_may_bring_its_own_mocks(tmp_path, output):
    sky = np.random.default_rng(0).normal(0, 0.1, len(EAST))
    own = {}
    for name, scale in (("a", 1), ("b", -2)):
        np.save(tmp_path / f"{name}0.npy", scale * sky)
        path = str(tmp_path / f"{name}{{index}}.npy")
        own[name] = {"mock_maps": {"path": path, "kind": "overdensity", "ordering": "ring"}}
    results = package.run(two_shells(**own, mocks=1), output, quiet=True)
    found = results.read("pairs/reference_bandpower", "dusty")[0]
    assert found == pytest.approx(np.outer([1, -2, 4], found[0]))
    with pytest.raises(package.InputError, match="its own, or none"):
        package.run(two_shells(own["a"]), output, quiet=True)
