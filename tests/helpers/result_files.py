"""Result files for the analysis tests. Each is made once a session."""

from functools import cache

import h5py
import numpy as np

from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.store.layout import State
from tools.support.commands import hybrid_mpi, write_config
from tools.support.invented_results import invent_results

MARKUP, FORMULA = "<b>=1+1", "=1+1 $\\bad{$"
MOCKS = 40
FAILED, DAMAGED, PENDING, DIVERGED = [3, 4], [5], [6, 7, 8], [0, 1]
DONE = np.setdiff1d(np.arange(MOCKS), FAILED + DAMAGED + PENDING)


@cache
def real_run(folder):
    """With shot noise and redshift fluctuations."""
    table = {
        "mocks": 16,
        "methods": ["none", "additive", "hybrid"],
        "sky": {"nside": 32, "mean_count": 5000},
        "redshift": {"slices": 3},
        "hybrid": {"null_mocks": 40, "xi_mocks": 2, "xi_draws": 10, "steps": 10},
        "scenarios": {MARKUP: {"epsilon": {"airmass": 0.15}}, FORMULA: {"beta": {"zpt": 0.25}}},
    }
    path = folder / "real.h5"
    hybrid_mpi("run", write_config(folder / "real.toml", table), "-o", path, expect=0)
    return path


@cache
def troubled_file(folder):
    """The errors of `none` are 0.5 and those of `additive` −0.1, but in rows that must not be trusted."""

    def fill(scenario, rows):
        rows["rel_error"][:] = np.array([0.5, -0.1])[:, None]
        rows["reference_bandpower"][:] = np.random.default_rng(1).normal(
            1, 0.1, rows["bandpower"][:, 0].shape
        )
        rows["bandpower"][:] = rows["reference_bandpower"][:, None] * np.array([1.5, 0.9])[:, None]
        rows["true_epsilon"][:] = rows["true_beta"][:] = 0
        rows["rel_error"][DIVERGED, 1] = np.array([np.nan, 1e30])[:, None]
        rows["bandpower"][DIVERGED, 1] = np.inf
        rows["flags"][DIVERGED, 1] = Flag.DIVERGED
        rows["rel_error"][FAILED + PENDING] = 7

    table = {"mocks": MOCKS, "methods": ["none", "additive"], "sky": {"nside": 16}}
    path = invent_results(folder / "troubled.h5", table | {"scenarios": {"some": {}, "unstarted": {}}}, fill)
    with h5py.File(path, "r+") as file:
        file["rel_error"][0, DAMAGED[0], 0, 3] = 7
        for state, where in ((State.FAILED, (0, FAILED)), (State.PENDING, (0, PENDING)), (State.PENDING, 1)):
            file["seal"][where], file["status"][where] = 0, state
        file["cause"][0, FAILED] = b"ValueError: <script>"
    return path
