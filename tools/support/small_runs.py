"""A config that runs in moments, a method that misbehaves on request, and a comparison of result files."""

import ctypes
import os
import resource
import signal
import time
from pathlib import Path
from typing import Any, NoReturn

import h5py
import numpy as np

from hybrid_mpi import Correction, Method, Observation
from hybrid_mpi.store.layout import BOOKKEEPING

INCIDENTAL = {field.name for field in BOOKKEEPING} - {"status", "seal", "method_seal"}


def _raise() -> NoReturn:
    raise ArithmeticError("the puppet was told to fail")


def _segfault() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def _hang() -> NoReturn:
    """In compiled code that holds the interpreter's lock, and that no signal brings back."""
    libc, mutex = ctypes.PyDLL(None), ctypes.create_string_buffer(128)
    libc.pthread_mutex_init(mutex, None)
    while True:
        libc.pthread_mutex_lock(mutex)


def _hog() -> None:
    _held = np.ones(50_000_000)
    _hang()


# PUPPET_RAISES=0.1 and so on make it do this in the same tenth of the tasks, whatever the run.
# PUPPET_MEASURING_RAISES does so in the start-up mocks, and PUPPET_CALIBRATING_RAISES=1 in `calibrate`.
FAULTS = {
    "RAISES": _raise,
    "CRASHES": _segfault,
    "EXITS": lambda: ctypes.CDLL(None).exit(3),
    "IS_KILLED": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "HANGS": _hang,
    "HOGS": _hog,
}


def _misbehave(stage: str, luck: float) -> None:
    for fault, commit in FAULTS.items():
        if luck < float(os.environ.get(f"PUPPET_{stage}{fault}", 0)):
            commit()


def _note(call: str) -> None:
    if log := os.environ.get("PUPPET_LOG"):
        with Path(log).open("a") as file:
            file.write(f"{call}\n")


class Puppet(Method):
    """Cleans nothing. Environment variables, which are no part of a run's set-up, make it slow or faulty."""

    def null_statistic(self, observation: Observation) -> np.ndarray:
        _note("calibrated")
        time.sleep(float(os.environ.get("PUPPET_CALIBRATES_FOR", 0)))
        _misbehave("MEASURING_", 1000 * observation.density[0] % 1)
        return observation.density[:2]

    def calibrate(self, statistics: np.ndarray) -> None:
        _misbehave("CALIBRATING_", 0.5)

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        _note("cleaned")
        slow_while = os.environ.get("PUPPET_SLOW_WHILE")
        if slow_while is None or Path(slow_while).exists():
            time.sleep(float(os.environ.get("PUPPET_SECONDS", 0)))
        luck = rng.random()
        _misbehave("", luck)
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


def own_survey(folder: Path, **sky: Any) -> tuple[Any, Path]:
    """The footprint of a small survey that is written into `folder`, and its config."""
    import healpy as hp

    from hybrid_mpi.survey.builtin import builtin_maps, builtin_spectrum
    from tools.support.commands import write_config

    folder.mkdir(exist_ok=True)
    footprint, templates = builtin_maps(16, 0)
    hp.write_map(folder / "mask.fits", footprint.expand(footprint.coverage), dtype=float)
    hp.write_map(folder / "seeing.fits", footprint.expand(templates["fwhmg"], hp.UNSEEN), dtype=float)
    np.savetxt(folder / "cl.txt", np.column_stack([np.arange(48), builtin_spectrum(47)]), header="ell C_ell")
    sky = {"nside": 16, "mask": "mask.fits", "spectrum": "cl.txt", **sky}
    return footprint, write_config(
        folder / "run.toml", small_config(sky=sky, templates={"fwhmg": "seeing.fits"})
    )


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
