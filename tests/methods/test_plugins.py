"""Plug-ins, through the example in docs/guides/plugins.md."""

import re

import h5py
import numpy as np
import pytest
from conftest import ROOT

from hybrid_mpi import InputError
from hybrid_mpi.config.load import config_from_table, load_config
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.workflows.loading import load_pipeline
from tools.support.commands import hybrid_mpi

BLOCKS = dict(
    re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/guides/plugins.md").read_text("utf-8"), re.DOTALL)
)


def write_example(folder, code=BLOCKS["python"]):
    (folder / "shrunk.py").write_text(code)
    (folder / "shrunk.toml").write_text(BLOCKS["toml"])
    return folder / "shrunk.toml"


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    config = write_example(tmp_path_factory.mktemp("my méthods"))
    hybrid_mpi("run", config, "-o", config.with_suffix(".h5"), ranks=3, expect=0)
    return config


@pytest.mark.slow
def test_example_recovers_the_amplitude_under_mpi(example):
    with h5py.File(example.with_suffix(".h5")) as file:
        fwhmg = list(file["template"].asstr()).index("fwhmg")
        epsilon, error = (file[name][0, :, 2, fwhmg] for name in ("epsilon", "epsilon_error"))
        uncleaned, _, cleaned = np.abs(file["rel_error"][0]).mean(axis=(0, 2))
    assert np.abs(epsilon - 0.2).max() < 4 * error[0] < 0.2
    assert cleaned < 0.2 * uncleaned


@pytest.mark.slow
def test_ranks_give_what_one_process_gives_with_the_configured_options(example):
    def epsilon(**overrides):
        pipeline = load_pipeline(load_config(example, **overrides))
        pipeline.calibrate()
        return Experiment.of(pipeline).run("seeing", 7).methods["shrunk"]["epsilon"]

    with h5py.File(example.with_suffix(".h5")) as file:
        stored = file["epsilon"][0, 7, 2]
    np.testing.assert_allclose(stored, epsilon(), rtol=1e-9)
    assert not np.allclose(stored, epsilon(shrunk={}))


def test_a_new_version_cannot_resume_the_file(example, tmp_path):
    config = write_example(tmp_path, BLOCKS["python"] + "\n\nShrunk.version = 2\n")
    result = hybrid_mpi("run", config, "-o", example.with_suffix(".h5"), expect=2)
    assert "version of the method.shrunk is 1" in result.stderr


@pytest.mark.slow
def test_another_class_under_the_same_name_cannot_resume_the_file(example, tmp_path):
    config = write_example(tmp_path, BLOCKS["python"] + "\n\nclass Other(Shrunk): pass\n")
    assert (
        "would be resumed" in hybrid_mpi("check", config, "-o", example.with_suffix(".h5"), expect=0).stdout
    )
    config.write_text(BLOCKS["toml"].replace(":Shrunk", ":Other"))
    result = hybrid_mpi("run", config, "-o", example.with_suffix(".h5"), expect=2)
    assert "plugins.shrunk is 'shrunk.py:Shrunk'" in result.stderr


def test_results_are_read_without_running_the_plugin(example):
    plugin = example.with_suffix(".py")
    plugin.write_text("raise RuntimeError")
    try:
        assert "shrunk" in hybrid_mpi("summary", example.with_suffix(".h5"), expect=0).stdout
    finally:
        plugin.write_text(BLOCKS["python"])


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def broken(:", "cannot be imported: SyntaxError.*line 1"),
        ("import no_such_module", "cannot be imported.*no_such_module"),
        ("raise SystemExit(0)", "cannot be imported: SystemExit"),
        ("class Other: pass", "has no class Shrunk"),
        ("class Shrunk: pass", "derives from hybrid_mpi.Method"),
        ("import hybrid_mpi\nclass Shrunk(hybrid_mpi.Method): pass", r"defines clean\(\)"),
        (BLOCKS["python"].replace("(hybrid_mpi.Options)", ""), "must derive from hybrid_mpi.Options"),
        (BLOCKS["python"].replace("strength:", "strengths:"), "shrunk.strength: unknown key.*'strengths'"),
    ],
    ids=["syntax", "import", "exit", "no-class", "no-base", "no-clean", "options-base", "misspelt-option"],
)
def test_a_faulty_plugin_is_refused_with_its_cause(tmp_path, code, message):
    with pytest.raises(InputError, match=message):
        load_config(write_example(tmp_path, code))


@pytest.mark.parametrize(
    ("name", "target", "message"),
    [
        ("mine", "absent.py:Mine", "absent.py cannot be imported: FileNotFoundError"),
        ("mine", "shrunk.py", 'must be "file.py:Class"'),
        ("isd", "faulty_methods:Greedy", "this name is taken"),
        ("sky", "faulty_methods:Greedy", "this name is taken"),
    ],
)
def test_a_faulty_entry_is_refused(tmp_path, name, target, message):
    with pytest.raises(InputError, match=message):
        config_from_table({"methods": [name], "plugins": {name: target}}, tmp_path)
