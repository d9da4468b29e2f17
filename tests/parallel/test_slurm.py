"""The job scripts under a real SLURM. tools/trials/slurm_trial.py holds these trials, and longer ones."""

import pytest
from conftest import skip_unless

from tools.trials.slurm_cluster import obstacle
from tools.trials.slurm_trial import IN_THE_TESTS, prepared_bench

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def bench():
    skip_unless(obstacle() is None, obstacle())
    with prepared_bench() as ready:
        yield ready


@pytest.mark.parametrize("trial", IN_THE_TESTS, ids=lambda trial: trial.__name__)
def test_under_a_real_slurm(bench, trial):
    trial(bench)
