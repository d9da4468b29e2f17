from conftest import skip_unless

from tools.trials.slurm_cluster import obstacle
from tools.trials.slurm_trial import run_trial


def test_the_job_scripts_under_a_real_slurm(capsys):
    skip_unless(obstacle() is None, obstacle())
    run_trial()
    assert capsys.readouterr().out.count("passed: ") == 3
