"""Runs a command, and prints how long it would take if every rank had a core to itself.

Between two collective calls the ranks wait for the slowest, so that is the sum of the most CPU time that any
rank, with its tasks' process, took between them. Unlike wall time it can be measured on a busy machine.
"""

import json
import os
import sys
import time
from typing import Any
from unittest.mock import patch

from hybrid_mpi.cli import main
from hybrid_mpi.parallel import mpi


def _spent() -> float:
    return time.process_time() + sum(os.times()[2:4])


def measure(words: list[str]) -> None:
    stretches, waits, complete, wait = [0.0], [0.0], mpi.World._complete, mpi._wait

    def timed_wait(*args: Any) -> Any:
        started, result = time.process_time(), wait(*args)
        waits[0] += time.process_time() - started
        return result

    def marked(*args: Any, **options: Any) -> None:
        stretches.append(_spent() - waits[0])
        complete(*args, **options)

    with patch.object(mpi.World, "_complete", marked), patch.object(mpi, "_wait", timed_wait):
        assert main(words) == 0
    from mpi4py import MPI

    if marks := MPI.COMM_WORLD.gather([*stretches, _spent() - waits[0]]):
        longest = [max(own[step + 1] - own[step] for own in marks) for step in range(len(marks[0]) - 1)]
        print(json.dumps({"seconds": sum(longest), "collectives": len(longest) - 1}))


if __name__ == "__main__":
    measure(sys.argv[1:])
