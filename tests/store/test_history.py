"""What a file remembers of how it was made: plug-ins' code, the calibration and the packages."""

import json
import os
import shutil
import sys
from collections import Counter

import h5py
import numpy as np
import pytest

import hybrid_mpi as package
from hybrid_mpi import InputError, Results
from hybrid_mpi.cli import main
from hybrid_mpi.methods.plugins import forget_edited_plugins, plugin_sources
from tools.support.commands import finish, hybrid_mpi, start_python
from tools.support.small_runs import differing, small_config

pytestmark = pytest.mark.slow

PLUGIN = """
import numpy as np, hybrid_mpi
class Mine(hybrid_mpi.Method):
    stored_diagnostics = (hybrid_mpi.Quantity("marks", "made up", ("mark",), lengths={"mark": SIZE}),)
    def null_statistic(self, observation):
        return SIZE * observation.density[:1]
    def calibrate(self, statistics):
        self.level = 0.01 * statistics.std()
    def clean(self, observation, rng):
        added = self.level * self.context.templates[0]
        return hybrid_mpi.Correction(1 + 0 * added, added, diagnostics={"marks": np.ones(SIZE)})
"""
METHODS = ["puppet", "mine", "additive"]


def write_plugin(path, size):
    """The file keeps its length and its time, which is all that Python's own cache looks at."""
    path.write_text(PLUGIN.replace("SIZE", str(size)))
    os.utime(path, (1e9, 1e9))
    return {"methods": METHODS, "plugins": small_config()["plugins"] | {"mine": f"{path}:Mine"}}


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Gives the puppet's calls since it was last asked."""
    monkeypatch.setenv("PUPPET_LOG", str(log := tmp_path / "calls"))
    log.touch()

    def since():
        found = Counter(log.read_text().split())
        log.write_text("")
        return found

    return since


def run(output, changes=None, **options):
    return package.run(small_config(**changes or {}), output, **options)


def test_an_edited_plug_in_is_refused_and_then_redone_alone(run_small, tmp_path, output, calls):
    run_small(changes=write_plugin(tmp_path / "mine.py", 2))
    before, changes = output.read_bytes(), write_plugin(tmp_path / "mine.py", 3) | {"mocks": 8}
    log = run_small(changes=changes, expect=2).stderr
    assert "the code of plugins.mine has other contents" in log
    assert "--redo mine" in log
    assert output.read_bytes() == before

    calls()
    run_small("--redo", "mine", "--time-limit", 0.01, changes=changes, ranks=2, expect=75)
    left = 16 - Results(output).counts().done
    log = run_small("--redo", "mine", changes=changes).stderr  # as a requeued job does
    assert f"{left} of 16 tasks to do" in log
    assert calls() == {"cleaned": 4}  # the new mocks
    run(tmp_path / "fresh.h5", changes)
    assert differing(output, tmp_path / "fresh.h5") == []


def test_an_edit_between_two_calls_is_seen_and_no_merge_mixes_the_two(tmp_path, output, capsys):
    run(output, write_plugin(tmp_path / "mine.py", 2), shard=(0, 2))
    changes = write_plugin(tmp_path / "mine.py", 3)
    with pytest.raises(InputError, match=r"code of plugins\.mine"):
        run(output, changes, shard=(0, 2))
    other = run(tmp_path / "other.h5", changes, shard=(1, 2))
    assert other.read("diagnostics/mine/marks", "both").shape == (3, 3)
    assert main(["merge", str(output), str(other.path), "-o", str(tmp_path / "all.h5")]) == 2
    assert "code of plugins.mine" in capsys.readouterr().err


def test_redo_takes_changed_options_and_an_unchanged_method_but_no_other_change(tmp_path, output, calls):
    run(output, changes := {"methods": ["puppet", "hybrid"], "mocks": 2})
    changes["hybrid"] = small_config()["hybrid"] | {"steps": 12}
    with pytest.raises(InputError, match="--redo hybrid"):
        run(output, changes)
    with pytest.raises(InputError, match="seed is 3"):
        run(output, changes | {"seed": 4}, redo="hybrid")
    with pytest.raises(InputError, match=r"no method 'hybird'\. Did you mean"):
        run(output, changes, redo="hybird")
    calls()
    run(output, changes, redo="hybrid")
    assert not calls()
    run(output, changes, redo=["puppet"])
    assert calls() == {"calibrated": 20, "cleaned": 4}
    assert differing(output, run(tmp_path / "fresh.h5", changes).path) == []


def test_a_redo_covers_the_whole_file_and_a_plain_run_mends_its_failures(output, calls, monkeypatch):
    run(output)
    with pytest.raises(InputError, match="give --mocks 6"):
        run(output, mocks=3, redo="puppet")
    with monkeypatch.context() as patch:
        patch.setenv("PUPPET_RAISES", "0.3")
        with pytest.raises(package.RunError):
            run(output, redo="puppet")
    failed = Results(output).counts().failed
    calls()
    run(output)
    assert calls() == {"cleaned": failed}
    assert 0 < failed < 12


@pytest.mark.parametrize("redone", ["mine", "puppet"])
def test_a_second_redo_begins_anew_although_tasks_keep_failing(tmp_path, output, monkeypatch, redone):
    """The plug-in reads a number that no digest covers. The puppet, redone or not, fails in some tasks."""
    changes = write_plugin(tmp_path / "mine.py", 2)
    code = (tmp_path / "mine.py").read_text().replace("np.ones(2)", 'np.full(2, int(os.environ["MARK"]))')
    (tmp_path / "mine.py").write_text("import os" + code)
    monkeypatch.setenv("PUPPET_RAISES", "0.3")
    for mark, redo in enumerate([(), ("mine", redone), ("mine", redone)]):
        monkeypatch.setenv("MARK", str(mark))
        with pytest.raises(package.RunError):
            run(output, changes, redo=redo)
        assert (Results(output, ["mine"]).read("diagnostics/mine/marks", "both") == mark).all()


@pytest.mark.parametrize("line", ["from helpers.numbers import SIZE", "def later(): import helpers.numbers"])
def test_an_edit_to_a_module_that_a_plug_in_imports_counts(run_small, tmp_path, line):
    (tmp_path / "helpers").mkdir()
    (tmp_path / "helpers/__init__.py").touch()
    changes = write_plugin(tmp_path / "mine.py", 2)
    (tmp_path / "mine.py").write_text(line + (tmp_path / "mine.py").read_text())
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    for name, text, code in [("numbers", "SIZE = 2", 0), ("unused", "", 0), ("numbers", "SIZE = 33", 2)]:
        (tmp_path / f"helpers/{name}.py").write_text(text)
        log = run_small("--mocks", 1, changes=changes, env=env, expect=code).stderr
    assert "code of plugins.mine" in log


def test_of_several_plug_ins_in_a_file_only_those_that_an_edit_can_reach_have_changed(tmp_path):
    def digests(text):
        (tmp_path / "all.py").write_text(text)
        forget_edited_plugins()
        return plugin_sources("ABCD", {name: f"{tmp_path / 'all.py'}:{name}" for name in "ABCD"})

    text = "import hybrid_mpi\nSCALE = 1\n" + "".join(
        f"\n\nclass {name}({base}):\n    def clean(self, observation, rng): return {value}\n"
        for name, base, value in [
            ("A", "hybrid_mpi.Method", 10),
            ("B", "A", 20),
            ("C", "hybrid_mpi.Method", "B.clean"),
            ("D", "hybrid_mpi.Method", 40),
        ]
    )
    before = digests(text)
    for old, changed in {"10": "ABC", "20": "BC", "40": "D", "1\n": "ABCD"}.items():
        after = digests(text.replace(old, f"9{old}"))
        assert "".join(name for name in before if after[name] != before[name]) == changed


def test_a_file_that_does_not_know_its_plug_in_s_code_draws_a_warning(output, capsys):
    run(output, mocks=1)
    with h5py.File(output, "r+") as file:
        del file["provenance/method_sources"]
    assert run(output, mocks=2).counts().done == 4
    assert "too old to say which code of plugins.puppet" in capsys.readouterr().err


IN_A_SCRIPT = """
import sys, numpy as np, hybrid_mpi
class Mine(hybrid_mpi.Method):
    def clean(self, observation, rng):
        return hybrid_mpi.Correction(1 + 0 * observation.density, {} * observation.density)
config = dict(methods=["mine"], plugins=dict(mine="__main__:Mine"), sky=dict(nside=16))
hybrid_mpi.run(config | dict(scenarios=dict(s=dict()), hybrid=dict(null_mocks=20)), sys.argv[1], mocks={})
"""


@pytest.mark.parametrize("in_a_file", [True, False])
def test_in_a_script_only_the_class_counts(tmp_path, output, in_a_file):
    def script(*values):
        (path := tmp_path / "script.py").write_text(text := IN_A_SCRIPT.format(*values))
        return finish(start_python(*([path] if in_a_file else ["-c", text]), output))

    assert [script(0.0, mocks).returncode for mocks in (1, 2)] == [0, 0]
    assert "code of plugins.mine" in script(0.1, 3).stderr


def test_the_calibration_is_measured_once_for_resumes_extensions_and_shards(tmp_path, undisturbed, calls):
    parts = [tmp_path / f"{index}.h5" for index in range(2)]
    run(parts[0], shard=(0, 2), time_limit=0)
    assert calls()["calibrated"] == 20
    run(parts[0], shard=(0, 2))
    run(parts[1], shard=(1, 2))
    merged = tmp_path / "all.h5"
    assert main(["merge", *map(str, parts), "-o", str(merged)]) == 0
    assert differing(merged, undisturbed) == []
    wider = {"methods": ["none", "additive", "puppet"], "mocks": 7}
    run(merged, wider)
    assert "calibrated" not in calls()

    wider["scenarios"] = small_config()["scenarios"] | {"blind": {"withhold": ["fwhmg"]}}
    run(merged, wider)
    assert calls()["calibrated"] == 20  # for the new view of the templates alone
    assert differing(merged, run(tmp_path / "fresh.h5", wider).path) == []
    calls()
    run(tmp_path / "2.h5", {"seed": 4}, shard=(1, 2))
    assert calls()["calibrated"] == 20


def test_a_damaged_calibration_is_measured_again(output, undisturbed):
    run(output, time_limit=0)
    with h5py.File(output, "r+") as file:
        (dataset,) = file["calibration/regression"].values()
        dataset[0] += 1e3
    run(output)
    assert all(name.startswith("calibration/") for name in differing(output, undisturbed))


def with_numpy(path, version):
    with h5py.File(path, "r+") as file:
        packages = json.loads(file["provenance/packages"][()]) | {"numpy": version}
        del file["provenance/packages"]
        file["provenance/packages"] = json.dumps(packages)


def numpy_versions(path):
    provenance = Results(path).provenance
    return [each["numpy"] for each in (provenance["packages"], *provenance.get("other_packages", ()))]


def test_every_version_of_a_package_is_kept_and_draws_a_warning(tmp_path, output, undisturbed, capsys):
    parts = [run(tmp_path / f"{index}.h5", shard=(index, 3)).path for index in range(2)]
    with_numpy(parts[0], "1.0")
    with_numpy(parts[1], "1.1")
    merging = hybrid_mpi("merge", *parts, "-o", output, expect=0)
    assert "numpy 1.0 → 1.1" in merging.stderr
    assert numpy_versions(output) == ["1.0", "1.1"]
    shutil.copy(output, extended := tmp_path / "extended.h5")
    for path, mocks in ((output, 6), (extended, 7)):
        capsys.readouterr()
        run(path, mocks=mocks)
        assert f"numpy 1.0 → 1.1 → {np.__version__}" in capsys.readouterr().err
        assert numpy_versions(path) == ["1.0", "1.1", np.__version__]
    assert differing(output, undisturbed) == []
