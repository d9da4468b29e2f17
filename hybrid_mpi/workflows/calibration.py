"""Shares out the start-up mocks, on which methods are calibrated and null tests learn what chance does."""

import hashlib
import json
import time
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hybrid_mpi.experiment.pipeline import Pipeline, stacked
from hybrid_mpi.parallel.stopping import TIME_LIMIT, Stopped
from hybrid_mpi.store.calibration import Calibration, load_calibration, save_calibration
from hybrid_mpi.workflows.job import Job, Workers

CHECKPOINT_EVERY = 20.0  # seconds
CHUNKS = 20


def calibrated(
    pipeline: Pipeline, workers: Workers, checkpoints: Path | None, also: Sequence[str] = ()
) -> tuple[Pipeline, Calibration]:
    """Return rank 0's calibrated copy of `pipeline`, and all that its start-up mocks gave.

    `also` names further statistics to measure on them. The work is kept in the folder `checkpoints`.
    """
    facts = json.dumps(pipeline.config.as_table(), sort_keys=True)
    path = checkpoints and checkpoints / f"calibration-{hashlib.sha256(facts.encode()).hexdigest()[:16]}.h5"
    known = load_calibration(path) if path else {}
    found = workers.ask(start_up_statistics, [pipeline], also, path, known=known)
    with workers.job.stop.interrupting():
        (own := workers.own_copy(pipeline)).calibrate(found)
    return own, found


def start_up_statistics(
    job: Job,
    shells: Sequence[Pipeline],
    also: Sequence[str] = (),
    checkpoint: Path | None = None,
    known: Calibration | None = None,
) -> Calibration:
    """Measure the shells' start-up mocks, as far as rank 0 has not `known` them. This is collective."""
    world, mocks, saved = job.world, shells[0].config.hybrid.null_mocks, time.monotonic()
    names = [*(name for shell in shells for name in shell.statistics), *also]
    found = world.broadcast({name: values for name, values in (known or {}).items() if name in names})
    wanted = [name for name in names if len(found.get(name, ())) != mocks]
    begun = _measured(found, wanted) if wanted else mocks
    if world.rank == 0 and begun < mocks:
        job.console.say(f"Calibrating on {mocks - begun} uncontaminated mocks.")

    def measure(index: int) -> Calibration:
        return {name: x for shell in shells for name, x in shell.null_statistics(index, wanted).items()}

    def save(last: bool) -> None:
        nonlocal saved
        if checkpoint is not None and (last or time.monotonic() - saved > CHECKPOINT_EVERY):
            save_calibration(checkpoint, found)
            saved = time.monotonic()
            if job.stop.out_of_time and not last:
                raise Stopped(TIME_LIMIT)

    step = world.size * -(-mocks // (world.size * CHUNKS)) if checkpoint else mocks
    for start in range(begun, mocks, step):
        indices = range(start, min(start + step, mocks))
        more = stacked(world.map(measure, indices))
        found |= {name: np.concatenate([found[name], new]) if start else new for name, new in more.items()}
        world.on_root(partial(save, indices.stop == mocks))
    return found


def _measured(found: Calibration, names: Collection[str]) -> int:
    """How many mocks all of `names` have, or 0 if they disagree."""
    lengths = {len(found.get(name, ())) for name in names}
    return lengths.pop() if len(lengths) == 1 else 0
