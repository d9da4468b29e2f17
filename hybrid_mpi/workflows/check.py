"""A dry run: what was understood of the inputs, how rows would be written, and what the work costs."""

import resource
import shutil
import sys
import time
import uuid
from dataclasses import dataclass
from math import prod
from pathlib import Path

import h5py
import numpy as np

from hybrid_mpi.common.console import Console, byte_size, duration
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.resources import MemoryBudget, memory_budgets, memory_limits
from hybrid_mpi.config.clean import CleanSettings
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.experiment.pipeline import stacked
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.store.creation import check_space
from hybrid_mpi.store.resume import Plan
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.workflows.demands import announced_seconds, judge_demands
from hybrid_mpi.workflows.ensemble import own_mocks, parallel_obstacle
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.loading import load_experiment

_NO_CLEAN_TABLE = (CleanSettings(), CleanSettings(method="adaptive"))


def check_config(
    world: World, source: ConfigSource, output: Path | None, *, mocks: int | None, timing: bool
) -> None:
    """Print the findings, or raise InputError with every fault."""
    folder = Path.cwd() if output is None else output.resolve().parent
    budgets = memory_budgets(world.everyone(memory_limits()))

    def check_inputs() -> None:
        config = load_config(source, mocks=mocks)
        if not folder.is_dir():
            raise InputError(f"The folder {folder} does not exist. Create it, or choose another -o.")
        # Shells bring their own counts; without a spectrum beside them, the config is for `clean` alone.
        runs = config.scenarios and (not config.clean.shells or config.sky.counts or config.sky.spectrum)
        counts = config.sky.counts or any(shell.counts for shell in (config.shells or {}).values())
        cleans = config.clean.shells or (counts and (not runs or config.clean not in _NO_CLEAN_TABLE))
        faults: list[str] = []
        if runs:
            attempt(faults, lambda: _check_ensemble(config, output, folder, budgets, timing))
        if cleans:
            attempt(faults, lambda: _check_cleaning(config, budgets, timing))
        if faults:
            raise InputError(*dict.fromkeys(faults))
        if not (runs or cleans):
            record = load_experiment(config.model_copy(update={"scenarios": {"none": Scenario()}}))[1]
            record.warnings.append("Add a scenario for `run`, or sky.counts for `clean`.")
            _describe("Inputs", record)

    world.on_root(check_inputs)
    writing = _writing(world, folder)
    if world.rank == 0:
        build = "parallel" if h5py.get_config().mpi else "serial"
        _section(
            "MPI and HDF5",
            f"MPI library: {world.library}; {world.size} rank(s) in this check",
            f"HDF5 {h5py.version.hdf5_version}, {build}, through h5py {h5py.__version__}",
            writing,
        )


def _section(title: str, *lines: str) -> None:
    print(title, *lines, sep="\n  ", flush=True)


def _describe(title: str, record: InputRecord) -> None:
    _section(title, *record.notes)
    for warning in record.warnings:
        Console().warn(warning)


def _check_cleaning(config: Config, budgets: list[MemoryBudget], timing: bool) -> None:
    from hybrid_mpi.workflows.clean_inputs import load

    surveys = load(config)
    judge_demands([shell.pipeline for shell in surveys.shells], budgets, Console())
    for shell in surveys.shells:
        which = "" if surveys.lone else f" of shell {shell.name}"
        _describe(f"Inputs{which}, for `clean`", shell.record)
        if timing:
            _section(f"Cost{which}, for `clean`", *_timings(Experiment.of(shell.pipeline), config.mocks))
    if surveys.record.notes or surveys.record.warnings:
        _describe("Pairs, for `clean`", surveys.record)


def _check_ensemble(
    config: Config, output: Path | None, folder: Path, budgets: list[MemoryBudget], timing: bool
) -> None:
    mocks = own_mocks(config)
    experiment, record = load_experiment(config)
    _describe("Inputs", record)
    judge_demands(list(experiment.shells.values()), budgets, Console())
    header = describe_run(experiment, record, mocks)
    tasks, free = prod(header.layout.rows), shutil.disk_usage(folder).free
    lines = [
        f"{tasks:,} tasks: {config.mocks:,} mocks × {len(config.scenarios)} scenario(s), "
        f"with {', '.join(config.methods)}"
        + (f", on each of {len(config.shells)} shell(s)" if config.shells else ""),
        f"file size: {byte_size(header.file_bytes)}; {byte_size(free)} free in {folder}",
    ]
    if output is not None and output.exists():
        lines.append(
            f"{output} holds this set-up, and would be {Plan(output.resolve(), header, Console()).action}"
        )
    else:
        check_space(folder / (output.name if output else "OUT.h5"), header)
    _section("Cost", *lines, *(_timings(experiment, tasks) if timing else []))


def _timings(experiment: Experiment, tasks: int) -> list[str]:
    if (seconds := announced_seconds(list(experiment.shells.values()))) > 0:
        return [
            f"a task: up to about {duration(seconds)} of CPU, reckoned from the settings and not timed",
            f"core-hours: up to about {tasks * seconds / 3600:,.3g}",
        ]
    cost = estimate_cost(experiment)
    total = tasks * cost.task_seconds + cost.start_up_seconds
    return [
        f"a task: {cost.task_seconds:.2g} s of CPU on this machine (mean of {cost.tasks_timed})",
        f"core-hours: {total / 3600:.3g}, which is {duration(total)} on one worker",
        f"memory: up to {byte_size(cost.rank_bytes)} a rank",
    ]


def _writing(world: World, folder: Path) -> str:
    if world.size == 1:
        if not h5py.get_config().mpi:
            return "rank 0 will write every row, because h5py is built without MPI"
        return "workers can write through mpio; run this check under mpiexec to try the file system too"
    name = world.broadcast(folder / f".check-{uuid.uuid4().hex}")
    if obstacle := parallel_obstacle(world, name):
        return f"rank 0 will write every row, because {obstacle}"
    return f"workers will write their own rows through mpio; tried in {folder}"


TRIAL_NULL_MOCKS = 20
TRIAL_TASKS = 8
TRIAL_SECONDS = 20.0


@dataclass(frozen=True)
class Cost:
    tasks_timed: int
    task_seconds: float  # of CPU, on average
    start_up_seconds: float  # of CPU, for all the start-up mocks
    rank_bytes: int  # this process's peak, inputs included


def estimate_cost(experiment: Experiment) -> Cost:
    """Leaves `experiment` calibrated on too few mocks for any other use."""
    config, start_up = experiment.config, 0.0
    for shell in experiment.shells.values():
        statistics = [shell.null_statistics(0)]  # the first of anything pays for compiling
        started = time.process_time()
        statistics += map(shell.null_statistics, range(1, TRIAL_NULL_MOCKS))
        start_up += (time.process_time() - started) * config.hybrid.null_mocks / (TRIAL_NULL_MOCKS - 1)
        # Methods may invert a covariance between templates, which needs more mocks than templates.
        enough = min(config.hybrid.null_mocks, 3 * len(shell.survey.names))
        statistics += map(shell.null_statistics, range(len(statistics), enough))
        shell.calibrate(stacked(statistics))

    names = list(config.scenarios)
    count = min(len(names), TRIAL_TASKS)
    chosen = [names[index] for index in np.linspace(len(names) - 1, 0, count).round().astype(int)]
    deadline = time.monotonic() + TRIAL_SECONDS

    def timed(scenario: str, mock: int) -> float:
        started = time.process_time()
        experiment.run(scenario, mock)
        return time.process_time() - started

    seconds = []
    for scenario in chosen:
        # A task that may have compiled a kernel is timed again, unless it is too long for that to matter.
        # The second mock is another, since the first one's spectra are remembered.
        first = timed(scenario, 0)
        seconds.append(timed(scenario, min(1, config.mocks - 1)) if first < TRIAL_SECONDS else first)
        if time.monotonic() > deadline:
            break
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(len(seconds), float(np.mean(seconds)), start_up, peak)
