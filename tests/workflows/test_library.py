"""`hybrid_mpi.run` and `hybrid_mpi.clean`. MPI must stay out of pytest's process, so they run in scripts."""

import json

import h5py
import healpy as hp
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

import hybrid_mpi
from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
from tools.support.commands import finish, start_python, write_config
from tools.support.commands import hybrid_mpi as command
from tools.support.small_runs import differing, small_config

pytestmark = pytest.mark.slow

PRELUDE = f"""
import os, signal, sys, threading
sys.path.append({str(ROOT)!r})
import numpy as np, pytest
import hybrid_mpi
from tools.support.small_runs import small_config
arrays = dict(np.load("arrays.npz"))
def table(**sky):
    sky = {{"nside": 16, "mask": arrays["mask"], "spectrum": arrays["spectrum"]}} | sky
    scenarios = {{"both": {{"beta": {{"fwhmg": 0.2}}, "multiplicative": arrays["factor"]}}}}
    return small_config(sky=sky, templates={{"fwhmg": arrays["fwhmg"]}}, scenarios=scenarios)
"""


@pytest.fixture
def script(tmp_path):
    footprint, templates = builtin_maps(16, 0)
    arrays = {
        "mask": footprint.expand(footprint.coverage),
        "fwhmg": footprint.expand(templates["fwhmg"], hp.UNSEEN),
        "factor": footprint.expand(templates["airmass"]),
        "counts": footprint.expand(np.random.default_rng(0).poisson(50 * templates["fwhmg"] ** 2)),
    }
    np.savez(tmp_path / "arrays.npz", spectrum=builtin_spectrum(47), **arrays)
    for name, values in arrays.items():
        hp.write_map(tmp_path / f"{name}.fits", values, dtype=float)
    np.savetxt(
        tmp_path / "cl.txt", np.column_stack([np.arange(48), builtin_spectrum(47)]), header="ell C_ell"
    )

    def run(text, ranks=None):
        (tmp_path / "script.py").write_text(PRELUDE + text)
        runner = ("-m", "mpi4py") if ranks else ()  # a failed assertion then ends every rank
        result = finish(start_python(*runner, "script.py", ranks=ranks, cwd=tmp_path), 120)
        assert result.returncode == 0, result.stderr
        return result

    return run


def test_arrays_give_what_their_files_give_and_other_arrays_are_refused(script, tmp_path):
    script("""
assert hybrid_mpi.run(table(), "arrays.h5", mocks=2).counts().done == 2
assert hybrid_mpi.run(table(), "arrays.h5").counts().done == 6
for name in ("fwhmg", "factor", "spectrum"):
    kept = arrays[name]
    arrays[name] = kept * np.where(np.arange(len(kept)) == kept.argmax(), 1 + 1e-9, 1)
    with pytest.raises(hybrid_mpi.InputError, match="the array of .* has other contents"):
        hybrid_mpi.run(table(), "arrays.h5", mocks=7)
    arrays[name] = kept
faulty = {"12·Nside²": np.ones(100), "one-dimensional": np.ones((2, 3072)), "numbers": np.array(["a"])}
for text, bad in faulty.items():
    with pytest.raises(hybrid_mpi.InputError, match=f"sky.mask.*{text}"):
        hybrid_mpi.run(table(mask=bad), "bad.h5")
""")
    files = small_config(
        sky={"nside": 16, "mask": "mask.fits", "spectrum": "cl.txt"},
        templates={"fwhmg": "fwhmg.fits"},
        scenarios={"both": {"beta": {"fwhmg": 0.2}, "multiplicative": "factor.fits"}},
    )
    command("run", write_config(tmp_path / "files.toml", files), "-o", tmp_path / "files.h5", expect=0)
    assert differing(tmp_path / "arrays.h5", tmp_path / "files.h5") == []
    assert not (tmp_path / "bad.h5").exists()


def test_the_process_is_left_as_it_was_found(script):
    result = script("""
import ducc0, scipy.linalg, threadpoolctl
signal.signal(signal.SIGUSR1, lambda *_: None)
threadpoolctl.threadpool_limits(2), ducc0.misc.resize_thread_pool(2)
def state():
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
    return handlers, threads, ducc0.misc.thread_pool_size(), dict(os.environ)
before = state()
hybrid_mpi.run(table(), "out.h5", quiet=True)
summaries = []
thread = threading.Thread(target=lambda: summaries.append(
    hybrid_mpi.clean(table(counts=arrays["counts"]), "cleaned", method="additive", mocks=20, quiet=True)))
thread.start(), thread.join()
assert summaries and state() == before
signal.raise_signal(signal.SIGUSR1)
""")
    assert result.stdout + result.stderr == ""


def test_groups_of_ranks_run_apart_and_their_callers_keep_their_messages(script, tmp_path, undisturbed):
    script(
        """
from mpi4py import MPI
group = int(MPI.COMM_WORLD.rank == 2)
comm = MPI.COMM_WORLD.Split(group)
pending = comm.isend("the caller's", (comm.rank + 1) % comm.size)
results = hybrid_mpi.run(small_config() if comm.rank == 0 else None, f"{group}.h5", comm=comm)
assert results.counts().done == 12 and comm.recv() == "the caller's"
pending.wait()
""",
        ranks=3,
    )
    assert differing(tmp_path / "0.h5", undisturbed) == differing(tmp_path / "1.h5", undisturbed) == []


def test_every_rank_gets_the_error_and_can_go_on(script, tmp_path):
    (tmp_path / "fussy.py").write_text(
        "from mpi4py import MPI\nimport hybrid_mpi\n"
        "class Fussy(hybrid_mpi.Method):\n"
        "    def calibrate(self, statistics): assert MPI.COMM_WORLD.rank != 2, 'not on this rank'\n"
        "    def clean(self, observation, rng): pass\n"
    )
    script(
        """
with pytest.raises(hybrid_mpi.InputError, match="sky.nside"):
    hybrid_mpi.run(small_config(sky={"nside": 100}), "out.h5")
with pytest.raises(hybrid_mpi.RunError, match="(?s)on rank 2.*not on this rank"):
    hybrid_mpi.run(small_config(plugins={"puppet": "fussy.py:Fussy"}), "fussy.h5")
os.environ["PUPPET_RAISES"] = "0.5"
with pytest.raises(hybrid_mpi.RunError, match="told to fail"):
    hybrid_mpi.run(small_config(), "out.h5")
del os.environ["PUPPET_RAISES"]
assert hybrid_mpi.run(small_config(), "out.h5").counts().done == 12
summary = hybrid_mpi.clean(table(counts=arrays["counts"]), "cleaned", method="additive", mocks=20)
assert summary["templates"]["fwhmg"]["active"]
""",
        ranks=3,
    )
    # The arrays were saved, so that the forecast can be repeated without them.
    command("run", tmp_path / "cleaned/forecast.toml", "-o", tmp_path / "again.h5", expect=0)
    with h5py.File(tmp_path / "cleaned/forecast.h5") as first, h5py.File(tmp_path / "again.h5") as again:
        np.testing.assert_array_equal(first["seal"], again["seal"])
    summary = json.loads((tmp_path / "cleaned/summary.json").read_text())
    assert {"trend-fwhmg", "spectra", "forecast"} <= hybrid_mpi.figures(summary).keys()


def test_the_summary_is_a_table_and_the_figures_hold_its_curves(undisturbed):
    results = hybrid_mpi.Results(undisturbed)
    printed = json.loads(command("summary", undisturbed, "--format", "json", expect=0).stdout)["rows"]
    pd.testing.assert_frame_equal(pd.DataFrame(results.summary()), pd.DataFrame(printed), check_dtype=False)
    figure = hybrid_mpi.figures(results, scenarios=["both"], methods=["additive"])["errors-both"]
    np.testing.assert_array_equal(
        figure.axes[0].lines[0].get_ydata(), results.errors("both", "additive").median
    )


def test_a_forecast_with_a_measured_spectrum_in_shared_memory_repeats_on_one_rank(script, tmp_path):
    script(
        """
from hybrid_mpi.parallel import mpi
mpi.SHARED_MEMORY_FROM = 0
config = table(counts=arrays["counts"])
config["sky"] = config["sky"] | {"spectrum": None, "outlier_sigma": False}
config["sky"]["counts"] = np.random.default_rng(1).poisson(5000 * arrays["fwhmg"].clip(0) ** 4)
summary = hybrid_mpi.clean(config, "cleaned", method="isd", mocks=20)
assert any("spectrum is measured from sky.counts" in note for note in summary["notes"])
""",
        ranks=2,
    )
    command("run", tmp_path / "cleaned/forecast.toml", "-o", tmp_path / "again.h5", expect=0)
    assert differing(tmp_path / "cleaned/forecast.h5", tmp_path / "again.h5") == []
