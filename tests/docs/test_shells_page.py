"""The example with shells in docs/guides/ensembles.md runs, and gives what it says."""

import shlex
from importlib.util import find_spec

import numpy as np
import pytest
from conftest import ROOT, skip_unless
from small_survey import sigmas_from
from test_docs_examples import blocks

from hybrid_mpi.cli import main

pytestmark = pytest.mark.slow

PAGE = ROOT / "docs" / "guides" / "ensembles.md"


@pytest.mark.filterwarnings("ignore:The covariance of")
def test_the_examples_run_and_deprojection_recovers_every_pair(tmp_path, monkeypatch):
    skip_unless(find_spec("camb"), "CAMB is not installed; it is the extra hybrid_mpi[theory]")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shells.toml").write_text(blocks(PAGE, "toml")[-1], encoding="utf-8")
    assert [main(shlex.split(line)[1:]) for line in blocks(PAGE, "sh")[-1].splitlines()] == [0, 0]
    names = {}
    exec(blocks(PAGE, "python")[0], names)
    assert np.abs(sigmas_from(names["expected"], names["measured"])).max() < 4.5  # Student's t, for 20 mocks
    assert names["covariance"].shape == (names["expected"].size,) * 2
