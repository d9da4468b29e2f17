"""Shares out the start-up mocks, on which methods are calibrated and null tests learn what chance does."""

import hashlib
import json
import time
from collections.abc import Collection, Iterator, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np

from hybrid_mpi.common.tasks import Record, statistic_owner
from hybrid_mpi.experiment.pipeline import Pipeline, stacked
from hybrid_mpi.store.calibration import Calibration, load_calibration, save_calibration
from hybrid_mpi.workflows.isolation import SetUpTasks, run_set_up, runner_for, tried_apart
from hybrid_mpi.workflows.job import Job, Workers

CHECKPOINT_EVERY = 20.0  # seconds
START_UP_MOCK = "The calibration on start-up mock {mock}"
# In a checkpoint: the statistics that only some mocks have given so far, and the indices of those mocks.
_PARTIAL, _PARTIAL_MOCKS = "partial/", "partial_mocks"


def calibrated(
    pipeline: Pipeline, workers: Workers, checkpoints: Path | None, also: Sequence[str] = ()
) -> tuple[Pipeline, Calibration]:
    """Return rank 0's calibrated copy of `pipeline`, and all that its start-up mocks gave.

    `also` names further statistics to measure on them. The work is kept in the folder `checkpoints`.
    """
    facts = json.dumps(pipeline.config.as_table(), sort_keys=True)
    path = checkpoints and checkpoints / f"calibration-{hashlib.sha256(facts.encode()).hexdigest()[:16]}.h5"
    found = workers.ask(start_up_statistics, [pipeline], also, path)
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
    """Measure the shells' start-up mocks, as far as rank 0 has not `known` them. This is collective.

    With a `checkpoint` the work is kept as it grows, and plug-ins get a trial of their `calibrate`.
    """
    world, config = job.world, shells[0].config
    names = [*(name for shell in shells for name in shell.statistics), *also]
    work = _Measurements(names, config.hybrid.null_mocks, None if world.rank else checkpoint, known or {})
    wanted, mocks = world.broadcast((work.wanted, work.mocks_left))
    if mocks:
        if world.rank == 0:
            job.console.say(f"Calibrating on {len(mocks)} uncontaminated mocks.")
        methods = [name for name in config.methods if name in set(map(statistic_owner, wanted))]
        runner = runner_for(job, partial(start_up_steps, shells, wanted), config)
        try:
            run_set_up(job, runner, SetUpTasks(START_UP_MOCK, mocks, methods, work.checkpoint), work.add)
        finally:
            work.save()
        if world.lost:
            raise world.lost

    def finish() -> Calibration:
        found = work.complete()
        for name in config.methods if checkpoint else ():
            if name in config.plugins:
                trial = partial(_calibrate_alone, shells, found, name)
                tried_apart(job, config, f"The calibration of {name}", name, checkpoint, trial)
        return found

    return world.broadcast(world.on_root(finish))


def start_up_steps(
    shells: Sequence[Pipeline], wanted: Collection[str], step: str, mock: int, methods: Sequence[str]
) -> Iterator[Record]:
    """The statistics of one start-up mock: first those that no method owns, then each method's."""
    drawn = [cache(shell.null_mock) for shell in shells]

    def measured(owner: str | None) -> Calibration:
        own = [name for name in wanted if statistic_owner(name) == owner]
        parts = (shell.null_statistics(mock, own, draw) for shell, draw in zip(shells, drawn, strict=True))
        return {name: values for part in parts for name, values in part.items()}

    yield Record(row=measured(None))
    for method in methods:
        yield Record(methods={method: measured(method)})


def _calibrate_alone(shells: Sequence[Pipeline], statistics: Calibration, method: str) -> None:
    for shell in shells:
        for name, (method_set, owner) in shell.statistics.items():
            if owner in (None, method):
                method_set.calibrate(owner, statistics[name])


class _Measurements:
    """Collects the statistics `names` of so many `mocks`, from what is `known` and from the `checkpoint`."""

    def __init__(self, names: Sequence[str], mocks: int, checkpoint: Path | None, known: Calibration) -> None:
        kept = {**(load_calibration(checkpoint) if checkpoint else {}), **known}
        self.checkpoint, self._mocks, self._saved = checkpoint, mocks, time.monotonic()
        self._whole = {name: kept[name] for name in names if len(kept.get(name, ())) == mocks}
        self.wanted = [name for name in names if name not in self._whole]
        self._by_mock: dict[int, Calibration] = {}
        if all(_PARTIAL + name in kept for name in self.wanted):
            for position, mock in enumerate(kept.get(_PARTIAL_MOCKS, ())):
                self._by_mock[int(mock)] = {name: kept[_PARTIAL + name][position] for name in self.wanted}

    @property
    def mocks_left(self) -> list[int]:
        return [mock for mock in range(self._mocks) if self.wanted and mock not in self._by_mock]

    def add(self, mock: int, record: Record) -> None:
        parts = (record.row, *record.methods.values())
        self._by_mock[mock] = {name: values for part in parts for name, values in part.items()}
        if time.monotonic() - self._saved > CHECKPOINT_EVERY:
            self.save()

    def complete(self) -> Calibration:
        """All the statistics, once no mock is left."""
        return {**self._whole, **self._stacked()}

    def save(self) -> None:
        if self.checkpoint and self._by_mock:
            parts = {_PARTIAL + name: values for name, values in self._stacked().items()}
            partly = {**self._whole, **parts, _PARTIAL_MOCKS: np.array(sorted(self._by_mock))}
            save_calibration(self.checkpoint, partly if self.mocks_left else self.complete())
            self._saved = time.monotonic()

    def _stacked(self) -> Calibration:
        return stacked([self._by_mock[mock] for mock in sorted(self._by_mock)]) if self._by_mock else {}
