"""Finds out whether every rank can write its own rows."""

from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from hybrid_mpi.parallel.mpi import World


def parallel_obstacle(world: World, path: Path) -> str | None:
    """Why the ranks cannot all write beside `path`; None if they can. Collective."""
    if not h5py.get_config().mpi:
        return "h5py is built without MPI"
    probe = path.with_name(path.name + ".probe")

    def create() -> None:
        with h5py.File(probe, "w", locking=False) as file:
            file["marks"] = np.zeros(world.size, np.int64)

    def arrived() -> bool:
        with h5py.File(probe, "r", locking=False) as file:
            return bool(file["marks"][:].all())

    try:
        if not world.broadcast(world.on_root(lambda: _succeeds(create))):
            return "no test file could be made"
        if not all(world.everyone(probe.exists())):
            return "not every rank can see the output folder"
        try:
            file = h5py.File(probe, "r+", driver="mpio", comm=world.comm)
        except OSError:
            return "this file system refuses MPI-IO"  # a collective open fails on all ranks
        written = _succeeds(lambda: file["marks"].__setitem__(world.rank, 1))
        world.barrier()
        closed = _succeeds(file.close)
        if not all(world.everyone(written and closed)) or not world.broadcast(world.on_root(arrived)):
            return "this file system refuses parallel writes"
        return None
    finally:
        if world.rank == 0:
            probe.unlink(missing_ok=True)


def _succeeds(action: Callable[[], object]) -> bool:
    try:
        action()
    except (OSError, RuntimeError):
        return False
    return True
