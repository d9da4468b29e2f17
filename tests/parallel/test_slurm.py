"""The job scripts under a real SLURM. tools/trials/slurm_trial.py holds these trials, and longer ones."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import skip_unless

from tools.support.undrawn import drawing
from tools.trials.slurm_cluster import obstacle
from tools.trials.slurm_trial import IN_TURN, SIDE_BY_SIDE, prepared_bench

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def bench():
    skip_unless(obstacle() is None, obstacle())
    with drawing(), prepared_bench() as ready:
        yield ready


@pytest.fixture(scope="module")
def under_way(bench):
    with ThreadPoolExecutor(len(SIDE_BY_SIDE)) as pool:
        yield {trial: pool.submit(trial, bench) for trial in SIDE_BY_SIDE}


@pytest.mark.parametrize("trial", IN_TURN, ids=lambda trial: trial.__name__)
def test_under_a_real_slurm(bench, trial):
    trial(bench)


@pytest.mark.parametrize("trial", SIDE_BY_SIDE, ids=lambda trial: trial.__name__)
def test_jobs_that_share_the_cluster_are_requeued(under_way, trial):
    under_way[trial].result()
