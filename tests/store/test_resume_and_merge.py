import shutil

import h5py
import healpy as hp
import numpy as np
import pytest

from hybrid_mpi.store.backlog import read_status
from tools.support.commands import hybrid_mpi, write_config
from tools.support.small_runs import differing, own_survey, small_config

pytestmark = pytest.mark.slow

BOTH = {"both": small_config()["scenarios"]["both"]}


def test_more_mocks_a_scenario_and_a_method_extend_the_file(run_small, output, undisturbed):
    run_small("--mocks", 2, changes={"scenarios": BOTH, "methods": ["puppet"]})
    assert "4 of 6 tasks to do" in run_small(changes={"scenarios": BOTH, "methods": ["puppet"]}).stderr
    run_small(changes={"methods": ["puppet"]})
    # The puppet's finished parts are kept: it would raise if it were run again.
    run_small(ranks=2, env={"PUPPET_RAISES": "1"})
    assert differing(output, undisturbed) == []
    assert "already done" in run_small("--mocks", 3).stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 4}, "seed is 3 in the file but 4 in this run"),
        ({"scenarios": {"clean": {}, "both": {"beta": {"fwhmg": 0.1}}}}, "scenarios.both.beta.fwhmg is 0.2"),
        ({"sky": {"nside": 16, "mean_count": 5}}, "sky.mean_count is not set in the file but 5.0"),
        ({"methods": ["additive"]}, "the file has method 'puppet', which this run lacks"),
    ],
)
def test_another_set_up_is_refused_with_what_differs(run_small, output, undisturbed, changes, message):
    shutil.copy(undisturbed, output)
    assert message in run_small(changes=changes, expect=2).stderr
    assert output.read_bytes() == undisturbed.read_bytes()


@pytest.mark.parametrize(
    ("attribute", "message"),
    [
        ("science_version", "science_version is 99"),
        ("format_version", "later release"),
        ("format", "not a hybrid"),
    ],
)
def test_a_file_of_another_version_or_program_is_refused(run_small, output, undisturbed, attribute, message):
    shutil.copy(undisturbed, output)
    with h5py.File(output, "r+") as file:
        file.attrs[attribute] = 99
    before = output.read_bytes()
    assert message in run_small(expect=2).stderr
    assert output.read_bytes() == before


def test_a_text_file_is_not_overwritten(run_small, output):
    output.write_text("my thesis")
    assert "left untouched" in run_small(expect=2).stderr
    assert output.read_text() == "my thesis"


def test_moving_everything_is_no_change_but_editing_an_input_is(tmp_path):
    old, new = tmp_path / "old", tmp_path / "données 2"
    hybrid_mpi("run", own_survey(old)[1], "-o", old / "out.h5", "--mocks", 2, expect=0)
    old.rename(new)
    assert "8 of 12 tasks" in hybrid_mpi("run", new / "run.toml", "-o", new / "out.h5", expect=0).stderr
    np.savetxt(new / "cl.txt", np.loadtxt(new / "cl.txt") * [1, 1.01], header="ell C_ell")
    refusal = hybrid_mpi("run", new / "run.toml", "-o", new / "out.h5", expect=2).stderr
    assert "the file of sky.spectrum has other contents" in refusal


def test_a_user_s_own_mocks_take_the_place_of_lognormal_ones(tmp_path, output):
    source = {"path": "mock{index:03d}.fits", "kind": "overdensity", "first": 1}
    footprint, config = own_survey(tmp_path, mock_maps=source)
    skies = np.random.default_rng(1).normal(0, 0.2, (6, hp.nside2npix(16)))
    for index, sky in enumerate(skies):
        hp.write_map(
            tmp_path / f"mock{index + 1:03d}.fits", hp.reorder(sky, r2n=True), nest=True, dtype=float
        )
    assert (
        "mock007.fits does not exist"
        in hybrid_mpi("run", config, "-o", output, "--mocks", 7, expect=2).stderr
    )
    hybrid_mpi("run", config, "-o", output, ranks=2, expect=0)
    expected = [
        hp.anafast(footprint.expand(footprint.centre(sky[footprint.pixels])), iter=0) for sky in skies
    ]
    with h5py.File(output) as file:
        np.testing.assert_allclose(file["reference_spectrum"][0], np.array(expected)[:, 2:33], rtol=1e-5)
    config.write_text(config.read_text().replace("overdensity", "density"))
    assert 'set kind = "overdensity"' in hybrid_mpi("check", config, expect=2).stderr


@pytest.mark.parametrize("name", ["beta", "true_epsilon", "seal", "status"])
def test_a_damaged_row_is_noticed(output, undisturbed, name):
    shutil.copy(undisturbed, output)
    with h5py.File(output, "r+") as file:
        file[name][1, 4] = 7
    status = read_status(output)
    assert (status.done, status.damaged) == (11, 1)
    assert read_status(output, check_seals=False).damaged is None


def test_merged_shards_are_one_run(run_small, tmp_path, output, undisturbed):
    parts = [tmp_path / f"{index}.h5" for index in range(3)]
    for index, part in enumerate(parts):
        run_small("--shard", f"{index}/3", output=part.name)
    assert "4 rows are missing" in hybrid_mpi("merge", *parts[:2], "-o", output, expect=0).stderr
    assert "--overwrite" in hybrid_mpi("merge", *parts, "-o", output, expect=2).stderr
    hybrid_mpi("merge", *reversed(parts), "-o", output, "--overwrite", expect=0)
    assert differing(output, undisturbed) == []

    run_small("--shard", "1/3", changes={"seed": 4}, output="stranger.h5")
    refusal = hybrid_mpi(
        "merge", parts[0], tmp_path / "stranger.h5", "-o", tmp_path / "mixed.h5", expect=2
    ).stderr
    assert "do not belong together" in refusal
    assert "seed is 3" in refusal
    assert not (tmp_path / "mixed.h5").exists()


def test_a_file_that_would_not_fit_the_disk_is_refused_at_once(run_small, output):
    wide = {
        "sky": {"nside": 128},
        "plugins": {f"m{n}": small_config()["plugins"]["puppet"] for n in range(300)},
    }
    log = run_small("--mocks", 10**7, changes=wide | {"methods": list(wide["plugins"])}, expect=2).stderr
    assert "TB, but its disk has" in log
    assert not list(output.parent.glob("out*"))


def test_check_foretells_the_file_and_writes_nothing(tmp_path, output, undisturbed):
    config = write_config(tmp_path / "run.toml", small_config())
    report = hybrid_mpi("check", config, "-o", output, ranks=2, expect=0).stdout
    for expected in ("12 tasks", "core-hours: ", "a rank", "2 rank(s)", "HDF5", "pixel rms"):
        assert report.count(expected) >= 1
    kilobytes = float(report.partition("file size: ")[2].partition(" kB")[0])
    assert 0 < 1000 * kilobytes - undisturbed.stat().st_size < 300_000
    assert list(tmp_path.iterdir()) == [config]
    assert (
        "would be extended" in hybrid_mpi("check", config, "-o", undisturbed, "--mocks", 9, "--quick").stdout
    )
