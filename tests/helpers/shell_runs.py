"""Small simulated surveys with several shells."""

import ducc0
import numpy as np

from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.survey.builtin import builtin_spectrum
from hybrid_mpi.workflows.loading import load_experiment

NSIDE = 16
SPECTRUM = builtin_spectrum(3 * NSIDE - 1) / 4
_THETA, _PHI = ducc0.healpix.Healpix_Base(NSIDE, "RING").pix2ang(np.arange(12 * NSIDE**2)).T
NORTH, EAST = 1.0 * (_THETA < 2), (_PHI < 4.2) * (0.8 + 0.2 * np.cos(_THETA))
TEMPLATES = {"dust": np.cos(3 * _THETA) * np.sin(2 * _PHI), "stars": np.sin(2 * _THETA + _PHI)}


def two_shells(a=(), b=(), **changes):
    """Their correlation coefficient is 0.6."""
    return {
        "mocks": 3,
        "methods": ["none", "additive"],
        "sky": {"nside": NSIDE, "mask": NORTH},
        "templates": TEMPLATES,
        "shells": {
            "a": {"spectrum": SPECTRUM} | dict(a),
            "b": {"spectrum": SPECTRUM / 4, "cross": {"a": 0.3 * SPECTRUM}} | dict(b),
        },
        "scenarios": {"dusty": {"epsilon": {"dust": 0.1}}},
        "hybrid": {"null_mocks": 20},
    } | changes


def experiment(table):
    tomography = load_experiment(config_from_table(table))[0]
    tomography.calibrate()
    return tomography
