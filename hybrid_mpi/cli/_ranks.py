"""The ranks of a command that may run under a launcher."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hybrid_mpi.common.threads import limit_threads

if TYPE_CHECKING:
    from hybrid_mpi.parallel.mpi import World


@contextmanager
def whole_job(threads: int | None) -> Iterator["World"]:
    """Every rank that the launcher started. An error that only one of them knows of aborts them all."""
    limit_threads(threads)
    from hybrid_mpi.parallel.mpi import World

    with World.joined() as world, world.guard():
        yield world
