"""Settings that make a task huge are refused, or announced, before anything is computed or written."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.console import Console, byte_size, duration
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.resources import TASK_MEMORY, Demand, MemoryBudget, memory_limits
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.config.settings import RedshiftSettings, SpectraSettings
from hybrid_mpi.experiment.pipeline import MethodSet, Pipeline
from hybrid_mpi.methods.paper.hybrid_options import HybridOptions
from hybrid_mpi.sky.transforms import transform_seconds
from hybrid_mpi.workflows.job import Workers

LONG_TASK, LONG_START_UP = 10.0, 120.0  # seconds
TIMES_THE_DEFAULTS = 5.0  # what must be exceeded too, since a large map is slow whatever the settings
AT_FAULT = 0.8  # a key is named if its default would leave less than this share of the cost
NEAR_THRESHOLD = 1.5  # σ; so far below n_sigma, a template is still active in some mocks
BY_CHANCE = 2  # further templates that some mock of an ensemble will have active

Cost = Callable[[Any, int], Demand]  # of some settings, on a map with so many active templates


@dataclass(frozen=True)
class _Table:
    """A table of the config, with the cost of a task's part that it sets, for each shell."""

    name: str
    settings: Frozen
    costs: list[tuple[Pipeline, Cost]]

    def seconds(self, settings: Frozen) -> float:
        return sum(cost(settings, len(shell.survey.names)).seconds for shell, cost in self.costs)

    def memory(self, budget: MemoryBudget, active: Callable[[Pipeline], int], settings: Frozen) -> float:
        demands = (cost(settings, active(shell)) for shell, cost in self.costs)
        return max(each.memory + budget.limit.counts_untouched * each.untouched for each in demands)

    def with_defaults(self, *keys: str) -> Frozen:
        fields = type(self.settings).model_fields
        optional = (key for key in keys or fields if not fields[key].is_required())
        defaults = {key: fields[key].get_default(call_default_factory=True) for key in optional}
        return self.settings.model_copy(update=defaults)

    def at_fault(self, measure: Callable[[Frozen], float]) -> str:
        """The keys that raise `measure`, with their values; empty if the defaults cost as much."""
        whole = measure(self.settings)
        keys = [key for key, _ in self.settings if measure(self.with_defaults(key)) < AT_FAULT * whole]
        return " and ".join(f"{self.name}.{key} = {getattr(self.settings, key)}" for key in keys)


def judge_demands(shells: Sequence[Pipeline], available: Sequence[MemoryBudget], console: Console) -> None:
    """Raises InputError if the memory that the settings need is not `available`, and warns of their cost."""
    config = shells[0].config
    tasks, likely_active = config.mocks * len(config.scenarios), cache(_likely_active)
    faults, warnings = [], []
    for table in _tables(shells):
        # Most settings fit even with every template active, and need no closer look.
        if worst := _shortage(table, available, lambda shell: len(shell.survey.names), tasks):
            if likely := _shortage(table, available, likely_active, tasks):
                faults.append(likely)
            else:
                warnings.append(f"If every template should be active in a mock, it will fail: {worst}")
        if keys := _slow(table, LONG_TASK):
            seconds = table.seconds(table.settings)
            warnings.append(
                f"With {keys}, a task takes up to about {duration(seconds)} of CPU, and the {tasks:,} "
                f"task(s) {tasks * seconds / 3600:,.3g} core-hours. Lower the setting unless you need it."
            )
    if faults:
        raise InputError(*faults)
    start_up = _Table("hybrid", config.hybrid, [(shell, partial(_null_mocks, shell)) for shell in shells])
    if keys := _slow(start_up, LONG_START_UP):
        warnings.append(
            f"With {keys}, the calibration takes about {duration(start_up.seconds(config.hybrid))} of CPU, "
            "which the ranks share. Lower the setting unless you need it."
        )
    for warning in warnings:
        console.warn(warning)


def admit(shells: Sequence[Pipeline], workers: Workers) -> None:
    """Judge the demands, and let a lone process use no more cores than it has the memory for."""
    judge_demands(shells, workers.memory, workers.console)
    footprints = [shell.survey.footprint for shell in shells]
    task = sum(TASK_MEMORY.of(own.nside, own.size, 0) for own in footprints)
    free = min(limit.size - limit.used for limit in memory_limits())
    workers.job = replace(workers.job, cores=max(1, min(workers.job.cores, int(free / (2 * task)))))


def announced_seconds(shells: Sequence[Pipeline]) -> float:
    """The part of a task's CPU time that `judge_demands` warns of."""
    tables = _tables(shells)
    return sum(table.seconds(table.settings) for table in tables if _slow(table, LONG_TASK))


def _tables(shells: Sequence[Pipeline]) -> Iterator[_Table]:
    config = shells[0].config
    methods = [next(iter(shell.method_sets.values())).methods for shell in shells]
    for name, (_, options) in config.method_kinds().items():
        yield _Table(name, options, [(s, own[name].demand) for s, own in zip(shells, methods, strict=True)])
    yield _Table("spectra", config.spectra, [(shell, partial(_spectra, shell)) for shell in shells])
    if config.redshift:
        yield _Table("redshift", config.redshift, [(shell, partial(_slices, shell)) for shell in shells])


def _slow(table: _Table, long: float) -> str:
    seconds = table.seconds(table.settings)
    excessive = seconds > long and seconds > TIMES_THE_DEFAULTS * table.seconds(table.with_defaults())
    return table.at_fault(table.seconds) if excessive else ""


def _shortage(
    table: _Table, available: Sequence[MemoryBudget], active: Callable[[Pipeline], int], tasks: int
) -> str:
    for budget in sorted(available, key=lambda budget: budget.free / budget.workers):
        memory, workers = partial(table.memory, budget, active), min(budget.workers, tasks)
        if workers * (needed := memory(table.settings)) > budget.free and (keys := table.at_fault(memory)):
            whom = "each rank" if workers == 1 else "the node fewer ranks or"
            shared = f", which is {byte_size(workers * needed)} for the {workers} workers that share a node"
            return (
                f"{keys}: a task needs {byte_size(needed)} of memory{shared if workers > 1 else ''}, but "
                f"{budget.limit.name}, {byte_size(budget.limit.size)}, leaves {byte_size(budget.free)}. "
                f"Lower the setting, or give {whom} more memory."
            )
    return ""


def _likely_active(shell: Pipeline) -> int:
    """The most that any mock should have, judged with formal errors since nothing is calibrated yet."""
    survey, most = shell.survey, 0

    def standing_out(density: Floats, method_set: MethodSet) -> int:
        regression = method_set.context.regression
        sigmas = np.abs(regression.project(density)) / np.sqrt(np.diag(regression.gram))
        return int((sigmas > shell.config.hybrid.n_sigma - NEAR_THRESHOLD).sum())

    for injection in shell.injections.values():
        maps = [injection.contamination(0).applied_to(np.ones(survey.footprint.size))]
        if survey.counts is not None:
            expected = survey.footprint.per_whole_pixel(survey.counts) * survey.footprint.coverage
            maps.append(survey.counts / expected)
        most = max(most, *(standing_out(density, shell.method_sets[injection.view]) for density in maps))
        if most + BY_CHANCE >= len(survey.names):
            break
    return min(most + BY_CHANCE, len(survey.names))


def _spectra(shell: Pipeline, settings: SpectraSettings, active: int) -> Demand:
    whole_sky = transform_seconds(shell.survey.footprint.nside)
    one = shell.spectra.transforms.seconds + 2 * settings.iterations * whole_sky
    return Demand((len(shell.config.methods) + 1) * one)


def _slices(shell: Pipeline, settings: RedshiftSettings, active: int) -> Demand:
    values = settings.slices * shell.survey.footprint.size
    return Demand(settings.slices * 1.3 * shell.spectra.transforms.seconds + 5e-8 * values, 3 * 8 * values)


def _null_mocks(shell: Pipeline, settings: HybridOptions, active: int) -> Demand:
    return Demand(settings.null_mocks * (3e-4 + 1.5 * shell.spectra.transforms.seconds))
