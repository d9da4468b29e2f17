"""Gives every rank the experiment, and shares out the work on its start-up mocks. It is collective."""

import hashlib
import json
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from hybrid_mpi.common.errors import RunError
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import Pipeline, stacked
from hybrid_mpi.experiment.trends import Trends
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
        path = _checkpoint(job, shared, "calibration")
        _calibrate(job, shared, _kept(job, path) or known or {}, path)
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


def null_trends(job: Job, pipeline: Pipeline) -> Trends:
    """Those of the start-up mocks, against which the null tests hold the observed map."""
    meter, mocks = pipeline.estimators.meter, pipeline.config.hybrid.null_mocks
    assert meter is not None
    path, names = _checkpoint(job, pipeline, "trends"), [field.name for field in fields(Trends)]
    found = job.world.broadcast(_kept(job, path))
    begun = _measured(found, names)
    if job.world.rank == 0 and begun < mocks:
        job.console.say(f"Measuring the trends of {mocks - begun} uncontaminated mocks.")

    def measure(index: int) -> Calibration:
        return vars(meter(pipeline.null_mock(index).density))

    return Trends(**_continued(job, measure, found, range(begun, mocks), path))


def _calibrate(job: Job, experiment: Experiment, known: Calibration, path: Path | None) -> None:
    world, mocks = job.world, experiment.config.hybrid.null_mocks
    names = list(experiment.statistics)
    found = world.broadcast({name: known[name] for name in names if name in known})
    complete = {name for name, values in found.items() if len(values) == mocks}
    wanted = [name for name in names if name not in complete]
    begun = _measured(found, wanted) if wanted else mocks
    if world.rank == 0 and begun < mocks:
        job.console.say(f"Calibrating on {mocks - begun} uncontaminated mocks.")
    measure = partial(experiment.null_statistics, known=complete)
    calibration = _continued(job, measure, found, range(begun, mocks), path)
    world.each(lambda: experiment.calibrate(calibration))


def _checkpoint(job: Job, experiment: Experiment, purpose: str) -> Path | None:
    if job.checkpoints is None:
        return None
    facts = json.dumps(experiment.config.as_table(), sort_keys=True)
    return job.checkpoints / f"{purpose}-{hashlib.sha256(facts.encode()).hexdigest()[:16]}.h5"


def _kept(job: Job, path: Path | None) -> Calibration:
    """On rank 0."""
    return (path and job.world.on_root(partial(load_calibration, path))) or {}


def _measured(found: Calibration, names: Collection[str]) -> int:
    """How many mocks all of `names` have, or 0 if they disagree."""
    lengths = {len(found.get(name, ())) for name in names}
    return lengths.pop() if len(lengths) == 1 else 0


def _continued(
    job: Job, measure: Callable[[int], Calibration], known: Calibration, mocks: range, path: Path | None
) -> Calibration:
    """What is `known` of the earlier mocks, and what is measured on these. It is saved as it grows."""
    world, found, saved = job.world, dict(known), time.monotonic()
    step = world.size * -(-mocks.stop // (world.size * CHUNKS)) if path else mocks.stop

    def checkpoint(last: bool) -> None:
        nonlocal saved
        if path is not None and (last or time.monotonic() - saved > CHECKPOINT_EVERY):
            save_calibration(path, found)
            saved = time.monotonic()
            if job.stop.out_of_time and not last:
                raise Stopped(TIME_LIMIT)

    for start in mocks[::step]:
        indices = range(start, min(start + step, mocks.stop))
        more = stacked(world.map(measure, indices))
        found |= {name: np.concatenate([found[name], new]) if start else new for name, new in more.items()}
        world.on_root(partial(checkpoint, indices.stop == mocks.stop))
    return found
