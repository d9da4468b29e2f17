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


def test_rows_of_an_earlier_hybrid_are_not_mixed_with_today_s(released):
    before = released.read_bytes()
    config = Path(__file__).with_name(released.name).with_suffix(".toml")
    assert (
        "hybrid is 1 in the file" in hybrid_mpi("run", config, "-o", released, "--mocks", 5, expect=2).stderr
    )
    assert released.read_bytes() == before
