"""How the work of a command or a library call is carried out. None of this changes a number."""

import threading
from dataclasses import dataclass, field
from pathlib import Path

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.parallel.stopping import StopRequest


@dataclass(frozen=True)
class Job:
    world: World
    console: Console = field(default_factory=Console)
    single_writer: bool = False
    progress: str = "auto"
    task_timeout: float | None = None  # seconds
    grace: float | None = None  # seconds that tasks under way have after a request to stop
    in_process: bool = False  # tasks run in the rank itself, not in a copy of it
    checkpoints: Path | None = None  # a folder for what a later job can take up
    earlier_threads: list[threading.Thread] = field(default_factory=threading.enumerate)

    def __post_init__(self) -> None:
        if self.task_timeout is not None and not self.task_timeout > 0:
            raise InputError("The task timeout must be more than 0 seconds. Leave it out for no limit.")
        if self.in_process and self.task_timeout is not None:
            raise InputError(
                "A task that runs in its rank's own process cannot be timed out. "
                "Leave out --in-process or --task-timeout."
            )

    @property
    def stop(self) -> StopRequest:
        return self.world.stop
