"""The tools in a clone that has no reference data beside it."""

import shutil

import pytest
from conftest import ROOT

from tools.support.commands import finish, start_python


@pytest.fixture(scope="module")
def in_clone(tmp_path_factory):
    clone = tmp_path_factory.mktemp("alone") / "clone"
    shutil.copytree(ROOT / "tools", clone / "tools")
    return lambda *args: finish(start_python(*args, cwd=clone, env={"PYTHONPATH": str(ROOT)}))


@pytest.mark.slow
def test_every_scenario_of_the_scores_can_be_injected_on_the_built_in_survey(in_clone):
    result = in_clone(
        "-c",
        "from hybrid_mpi.config.load import config_from_table\n"
        "from hybrid_mpi.workflows.loading import load_pipeline\n"
        "from tools.studies.scores_setups import SETUPS\n"
        "from tools.support.reference_setup import announce\n"
        "announce()\n"
        "for name in ('reference', 'noisy-5', 'wrong-model'):\n"
        "    config = config_from_table(SETUPS[name].config(['none'], 1))\n"
        "    assert load_pipeline(config).config.sky.mask is None",
    )
    assert result.returncode == 0, result.stderr
    assert "built-in simulated survey, since" in result.stdout


def test_a_study_of_observed_maps_says_what_it_lacks(in_clone):
    result = in_clone("-m", "tools.studies.validate", "out.h5", "--sdss")
    assert result.returncode == 1
    assert result.stderr.startswith("This study needs observed maps")
