"""A quantity that a method or a release adds: the file makes room for it, and earlier files stay sound."""

import h5py
import numpy as np
import pytest
import xarray

from hybrid_mpi import InputError, Results
from tools.support.commands import hybrid_mpi

pytestmark = pytest.mark.slow

PLUGIN = """
import os, numpy as np, hybrid_mpi
class Mine(hybrid_mpi.Method):
    if "A_LATER_RELEASE" in os.environ:
        stored_diagnostics = (hybrid_mpi.Quantity("ends", "two pixels", ("end",), lengths={"end": 2}),)
    def clean(self, observation, rng):
        ones = np.ones_like(observation.density)
        return hybrid_mpi.Correction(ones, 0 * ones, diagnostics={"ends": observation.density[[0, -1]]})
"""
CHANGES = {"plugins": {"puppet": "mine.py:Mine"}}
NAME = "diagnostics/puppet/ends"


def test_a_file_without_it_is_older_not_damaged(run_small, tmp_path, output):
    (tmp_path / "mine.py").write_text(PLUGIN)
    run_small("--mocks", 2, changes=CHANGES)
    with pytest.raises(InputError, match="no dataset"):
        Results(output).read(NAME, "both")
    old = output.with_name("old.h5")
    old.write_bytes(output.read_bytes())

    assert (
        "4 of 8 tasks to do" in run_small("--mocks", 4, changes=CHANGES, env={"A_LATER_RELEASE": ""}).stderr
    )
    hybrid_mpi("merge", old, output, "-o", tmp_path / "merged.h5", expect=0)
    for path in (output, tmp_path / "merged.h5"):
        results = Results(path)
        assert results.counts().done == 8
        np.testing.assert_array_equal(np.isfinite(results.read(NAME, "both")).all(axis=1), [0, 0, 1, 1])
    with xarray.open_dataset(output, group="diagnostics/puppet", engine="h5netcdf") as data:
        assert data["ends"].dims == ("scenario", "mock", "end")

    with h5py.File(old) as first, h5py.File(output, "r+") as second:
        assert (first.attrs["format_version"], second.attrs["format_version"]) == (1, 2)
        second[NAME][0, 0, 0], second[NAME][0, 3, 0] = 1, np.nan
    assert Results(output).counts().damaged == 2
