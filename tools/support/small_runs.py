"""A config that runs in moments, a method that misbehaves on request, and a comparison of result files."""

import os
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_mpi import Correction, Method, Observation
from hybrid_mpi.store.layout import BOOKKEEPING

INCIDENTAL = {field.name for field in BOOKKEEPING} - {"status", "seal", "method_seal"}


class Puppet(Method):
    """Cleans nothing. Environment variables, which are no part of a run's set-up, make it slow or faulty."""

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        slow_while = os.environ.get("PUPPET_SLOW_WHILE")
        if slow_while is None or Path(slow_while).exists():
            time.sleep(float(os.environ.get("PUPPET_SECONDS", 0)))
        luck = rng.random()
        if luck < float(os.environ.get("PUPPET_RAISES", 0)):
            raise ArithmeticError("the puppet was told to fail")
        if luck < float(os.environ.get("PUPPET_CRASHES", 0)):
            os.abort()
        ones = np.ones_like(observation.density)
        return Correction(ones, 0 * ones, zeta=np.full(len(self.context.names), luck))


def small_config(**changes: Any) -> dict[str, Any]:
    return {
        "seed": 3,
        "mocks": 6,
        "methods": ["additive", "puppet"],
        "plugins": {"puppet": f"{Path(__file__).resolve()}:Puppet"},
        "sky": {"nside": 16},
        "scenarios": {"clean": {}, "both": {"epsilon": {"fwhmg": 0.2}, "beta": {"fwhmg": 0.2}}},
        "hybrid": {"null_mocks": 20, "xi_mocks": 2, "xi_draws": 10, "steps": 10},
    } | changes


def science(path: Path) -> dict[str, np.ndarray]:
    """Every dataset but the provenance and the bookkeeping of times and ranks."""
    found = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and name not in INCIDENTAL and not name.startswith("provenance/"):
            found[name] = item[()]

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(collect)
    return found


def differing(first: Path, second: Path) -> list[str]:
    """The science datasets that are not identical in the two files."""
    ours, theirs = science(first), science(second)
    return [
        name
        for name in sorted(ours.keys() | theirs.keys())
        if name not in ours
        or name not in theirs
        or not np.array_equal(ours[name], theirs[name], equal_nan=ours[name].dtype.kind == "f")
    ]
