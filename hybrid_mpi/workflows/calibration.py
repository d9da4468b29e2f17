"""Gives every rank the experiment, calibrated on start-up mocks that they share out. It is collective."""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from hybrid_mpi.common.errors import RunError
from hybrid_mpi.experiment.pipeline import stacked
from hybrid_mpi.experiment.tomography import Experiment
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.parallel.stopping import TIME_LIMIT, Stopped
from hybrid_mpi.store.calibration import Calibration, load_calibration, save_calibration
from hybrid_mpi.workflows.job import Job

E = TypeVar("E", bound=Experiment)
CHECKPOINT_EVERY = 20.0  # seconds
CHUNKS = 20


@contextmanager
def distributed(job: Job, experiment: E | None, known: Calibration | None = None) -> Iterator[E]:
    """Rank 0 gives the experiment, and what is `known` of its calibration, unless checkpoints hold it."""
    with _shared(job, experiment) as shared:
        path = None
        if job.checkpoints is not None:
            facts = json.dumps(shared.config.as_table(), sort_keys=True)
            path = job.checkpoints / f"{hashlib.sha256(facts.encode()).hexdigest()[:16]}.h5"
            known = job.world.on_root(partial(load_calibration, path))
        _calibrate(job, shared, known or {}, path)
        yield shared


@contextmanager
def _shared(job: Job, experiment: E | None) -> Iterator[E]:
    world, config = job.world, experiment.config if experiment else None
    methods, plugins, sources = world.broadcast(
        (config.methods, config.plugins, plugin_sources(config.methods, config.plugins)) if config else None
    )

    def load_plugins() -> None:
        """Their modules must be there before they are unpickled."""
        if changed := [
            name for name, own in plugin_sources(methods, plugins).items() if own != sources[name]
        ]:
            raise RunError(
                f"The code of plugins.{changed[0]} is not the same on rank {world.rank} as on rank 0. "
                "Was it edited as the job began? Run the command again."
            )

    world.each(load_plugins)
    with world.sharing(experiment) as shared:
        yield shared


def _calibrate(job: Job, experiment: Experiment, known: Calibration, path: Path | None) -> None:
    world, mocks = job.world, experiment.config.hybrid.null_mocks
    names = list(experiment.statistics)
    found = world.broadcast({name: known[name] for name in names if name in known})
    complete = {name for name, values in found.items() if len(values) == mocks}
    lengths = {len(found.get(name, ())) for name in names if name not in complete} or {mocks}
    begun = lengths.pop() if len(lengths) == 1 else 0
    if world.rank == 0 and begun < mocks:
        job.console.say(f"Calibrating on {mocks - begun} uncontaminated mocks.")
    step, saved = world.size * -(-mocks // (world.size * CHUNKS)) if path else mocks, time.monotonic()

    def checkpoint(last: bool) -> None:
        nonlocal saved
        if path is not None and (last or time.monotonic() - saved > CHECKPOINT_EVERY):
            save_calibration(path, found)
            saved = time.monotonic()
            if job.stop.out_of_time and not last:
                raise Stopped(TIME_LIMIT)

    for start in range(begun, mocks, step):
        indices = range(start, min(start + step, mocks))
        more = stacked(world.map(partial(experiment.null_statistics, known=complete), indices))
        found |= {name: np.concatenate([found[name], new]) if start else new for name, new in more.items()}
        world.on_root(partial(checkpoint, indices.stop == mocks))
    world.each(lambda: experiment.calibrate(found))
