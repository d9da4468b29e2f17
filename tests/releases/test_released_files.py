"""A file of each released format, kept as it was written, opens whole."""

import lzma
from pathlib import Path

import h5py
import numpy as np
import pytest

from hybrid_mpi import Results
from hybrid_mpi.cli import main
from hybrid_mpi.store.layout import FORMAT_VERSION
from tools.support.commands import hybrid_mpi
from tools.support.small_runs import differing

pytestmark = pytest.mark.slow


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def released(request, tmp_path):
    packed = Path(__file__).with_name(f"format-{request.param}.h5.xz")
    path = tmp_path / packed.stem
    path.write_bytes(lzma.decompress(packed.read_bytes()))
    return path


def test_every_row_is_read_as_it_was_written(released):
    results = Results(released)
    assert results.counts().done == results.counts().total == 8
    with h5py.File(released, locking=False) as file:
        for name in ("rel_error", "bandpower", "epsilon", "beta", "flags", "redshift/rel_error"):
            np.testing.assert_array_equal(results.read(name, "both", "adaptive"), file[name][1, :, 2])


def test_the_commands_take_it(released, tmp_path):
    for command in (["status"], ["summary"], ["merge", "-o", str(tmp_path / "merged.h5")]):
        assert main([*command, str(released)]) == 0
    assert differing(released, tmp_path / "merged.h5") == []


def config_of(released):
    return Path(__file__).with_name(released.name).with_suffix(".toml")


def test_rows_of_an_earlier_hybrid_are_not_mixed_with_today_s(released):
    before, command = released.read_bytes(), ("run", config_of(released), "-o", released)
    assert "already done" in hybrid_mpi(*command, expect=0).stderr
    log = hybrid_mpi(*command, "--mocks", 5, expect=2).stderr
    assert "hybrid is 1 in the file" in log
    assert "--redo hybrid" in log
    assert released.read_bytes() == before

    with h5py.File(released, "r+") as file:
        file["seal"][0, 0] = file["status"][0, 0] = 0
    before = released.read_bytes()
    assert "--redo hybrid" in hybrid_mpi(*command, expect=2).stderr
    assert released.read_bytes() == before


def test_a_file_whose_survey_is_prepared_otherwise_now_is_kept_but_not_extended(released):
    with h5py.File(released, "r+") as file:
        file["survey/spectrum"][...] *= 1.5  # as where the spectrum was measured from counts
    before, command = released.read_bytes(), ("run", config_of(released), "-o", released)
    log = hybrid_mpi(*command, expect=0).stderr
    assert "is kept as it is" in log
    assert "already done" in log
    assert (
        "Release 1.0 prepared these inputs otherwise" in hybrid_mpi(*command, "--mocks", 5, expect=2).stderr
    )
    assert released.read_bytes() == before


def test_with_hybrid_redone_it_is_extended_and_keeps_its_other_methods(released, tmp_path):
    before = Results(released)
    others = [name for name in before.methods if name != "hybrid"]
    kept = {name: before.read("rel_error", "both", name) for name in others}
    command = ("run", config_of(released), "--mocks", 5, "-o")
    hybrid_mpi(*command, released, "--redo", "hybrid", expect=0)
    hybrid_mpi(*command, tmp_path / "fresh.h5", expect=0)
    after, fresh = Results(released), Results(tmp_path / "fresh.h5")
    assert after.counts().done == 10
    for name, values in kept.items():
        np.testing.assert_array_equal(after.read("rel_error", "both", name)[:4], values)
    np.testing.assert_array_equal(after.read("xi2", "both"), fresh.read("xi2", "both"))
