"""Expected counts below zero change what a scenario injects, and every command says so."""

import numpy as np
import pytest
from small_survey import results, small_pipeline

from hybrid_mpi import Results
from hybrid_mpi.cli import main
from hybrid_mpi.sky.lognormal import pixel_variance
from tools.support.commands import hybrid_mpi

SCENARIOS = {"deep": {"epsilon": {"stars": -0.3}}, "mild": {"epsilon": {"stars": -0.02}}}
WORDS = "clipped at zero in a part of the area in the scenario 'deep' ("


def test_the_expected_share_is_what_the_mocks_get():
    pipeline = small_pipeline(["none"], SCENARIOS, 30)
    shares = results(pipeline, "deep", "none", 100)["clipped_fraction"]
    expected = pipeline.injections["deep"].expected_clipping(pixel_variance(pipeline.field.gaussian))
    assert expected == pytest.approx(shares.mean(), abs=4 * shares.std() / np.sqrt(len(shares)))


@pytest.mark.slow
def test_run_check_and_summary_name_the_scenario(run_small, tmp_path, output, capsys):
    log = run_small(changes={"sky": {"nside": 32, "mean_count": 30}, "scenarios": SCENARIOS}).stderr
    assert main(["summary", str(output)]) == 0
    for text in (log, hybrid_mpi("check", tmp_path / "run.toml", "--quick").stderr, capsys.readouterr().out):
        (line,) = (line for line in text.splitlines() if WORDS in line)
        assert "mild" not in line

    found = Results(output)
    np.testing.assert_allclose(found.recovery("deep", "additive", "zeta").injected[0], -0.3)
    with pytest.warns(RuntimeWarning, match="singular"):
        found.covariance("deep")
