"""The benchmark's arithmetic, on errors whose ratios are known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hybrid_mpi import InputError
from tools.studies.scores_setups import SETUPS
from tools.studies.scores_statistics import Run, error_ratios, geometric_mean, with_sigma
from tools.studies.scores_tables import all_tables


def run_of(factors, mocks=12, seed=0):
    """The baseline's errors on the reference survey, times `factors`: (scenario, band)."""
    scenarios = tuple(SETUPS["reference"].scenarios)
    errors = np.random.default_rng(seed).lognormal(size=(mocks, len(scenarios), 3)).swapaxes(0, 1)
    factors = np.broadcast_to(factors, (len(scenarios), 3))[:, None]
    return Run(Path("run.h5"), scenarios, errors * factors, np.eye(3, dtype=bool), np.ones_like(errors))


def test_paired_mocks_cancel_from_a_ratio_and_unpaired_ones_do_not():
    value, sigma = with_sigma(geometric_mean(error_ratios(run_of([0.25, 0.5, 1], mocks=5), run_of(1))))
    assert (value, sigma) == pytest.approx((0.5, 0))
    assert with_sigma(geometric_mean(error_ratios(run_of(1, seed=1), run_of(1))))[1] > 0.02


def test_files_of_other_skies_are_refused():
    run = run_of(1)
    with pytest.raises(InputError, match="different mocks"):
        error_ratios(run, replace(run, reference=run.reference * 1.01))


def test_tables_list_every_case_that_is_lost_and_no_other():
    ours = np.full((12, 3), 0.5)
    ours[0, 1], ours[1, 2] = 1.3, 1.2
    runs = {"hybrid": run_of(1), "adaptive": run_of(ours), "isd": run_of(1.25)}
    *_, above, wins = all_tables({("reference", method): run for method, run in runs.items()})
    assert above.splitlines()[4:] == ["| reference | one-add | ℓ 80–120 | 1.30 ± 0.00 |"]
    assert wins.splitlines()[4:] == ["| `isd` | reference | one-add | ℓ 80–120: **0.96 ± 0.00** |"]
