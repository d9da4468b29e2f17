"""A dry run: what was understood of the inputs, how rows would be written, and what the work costs."""

import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path

import h5py

from hybrid_mpi.common.console import Console, byte_size, duration
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.resources import MemoryBudget
from hybrid_mpi.config.clean import CleanSettings
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.parallel.runner import Runner
from hybrid_mpi.store.creation import check_space
from hybrid_mpi.store.resume import Plan
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.workflows.calibration import START_UP_MOCK, start_up_steps
from hybrid_mpi.workflows.cost import Cost, cost_of_cleaning, cost_of_run, cost_of_shells
from hybrid_mpi.workflows.demands import announced_seconds, judge_demands
from hybrid_mpi.workflows.ensemble import own_mocks, require_mock_maps, writing_obstacle
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.isolation import SetUpTasks, isolated, run_set_up, runner_for
from hybrid_mpi.workflows.job import Job, Workers
from hybrid_mpi.workflows.loading import load_experiment

_NO_CLEAN_TABLE = (CleanSettings(), CleanSettings(method="adaptive"))
# A section on cost: its title, its subject, its first lines, and what times it.
_Costed = tuple[str, Experiment, list[str], Callable[[Experiment], Cost]]


def check_config(
    workers: Workers, source: ConfigSource, output: Path | None, *, mocks: int | None, timing: bool
) -> None:
    """Print the findings, or raise InputError with every fault."""
    folder = Path.cwd() if output is None else output.resolve().parent
    config = load_config(source, mocks=mocks)
    if not folder.is_dir():
        raise InputError(f"The folder {folder} does not exist. Create it, or choose another -o.")
    # Shells bring their own counts; without a spectrum beside them, the config is for `clean` alone.
    runs = config.scenarios and (not config.clean.shells or config.sky.counts or config.sky.spectrum)
    counts = config.sky.counts or any(shell.counts for shell in (config.shells or {}).values())
    cleans = config.clean.shells or (counts and (not runs or config.clean not in _NO_CLEAN_TABLE))
    faults: list[str] = []
    experiments = []
    if runs:
        experiments += attempt(faults, lambda: _check_ensemble(config, output, folder, workers.memory)) or []
    if cleans:
        experiments += attempt(faults, lambda: _check_cleaning(config, workers.memory)) or []
    if faults:
        raise InputError(*dict.fromkeys(faults))
    if not (runs or cleans):
        record = load_experiment(config.model_copy(update={"scenarios": {"none": Scenario()}}))[1]
        record.warnings.append("Add a scenario for `run`, or sky.counts for `clean`.")
        _describe("Inputs", record)

    isolation, of_shells = [], []
    for title, experiment, lines, cost_of in experiments:
        seconds = announced_seconds(list(experiment.shells.values()))
        workers.load_methods(experiment.config)
        isolation.append(workers.ask(_rehearse, experiment, timing and not seconds))
        tasks = experiment.config.mocks * len(experiment.config.scenarios)
        if timing and seconds:
            lines += _reckoning(tasks, seconds)
        elif timing:
            lines += _timings(tasks, cost := _timed(workers, experiment, cost_of))
            of_shells += [] if cost_of is cost_of_run else [cost]
        if lines:
            _section(title, *lines)
    if len(of_shells) > 1:
        _section("Cost of all shells, for `clean`", *_timings(config.mocks, cost_of_shells(of_shells)))
    world, build = workers.job.world, "parallel" if h5py.get_config().mpi else "serial"
    hosts = len(set(world.hosts))
    _section(
        "MPI and HDF5",
        f"MPI library: {world.library}; {world.size} rank(s) in this check, on {hosts} host(s)",
        f"HDF5 {h5py.version.hdf5_version}, {build}, through h5py {h5py.__version__}",
        workers.ask(_writing, folder / f".check-{uuid.uuid4().hex}"),
        *dict.fromkeys(isolation),
    )


def _rehearse(job: Job, experiment: Experiment, measure: bool) -> str:
    """Take the path of a run, as far as a start-up mock for each worker, and say how tasks are isolated."""
    world, config, shells = job.world, experiment.config, list(experiment.shells.values())
    require_mock_maps(world, experiment)
    names = [name for shell in shells for name in shell.statistics]
    with closing(runner_for(job, partial(start_up_steps, shells, names), config)) as runner:
        spawns = any(world.everyone(runner.spawns))
        if measure:
            tasks = SetUpTasks(START_UP_MOCK, range(max(world.size - 1, 1)), config.methods, None)
            run_set_up(replace(job, progress="none"), runner, tasks, lambda *_: None)
    if not runner.isolated:
        return "tasks will run in their ranks' own processes"
    if spawns:
        return f"tasks will run in new processes, because {Runner.NO_FORK}"
    return "tasks will run in forks of their ranks"


def _section(title: str, *lines: str) -> None:
    print(title, *lines, sep="\n  ", flush=True)


def _describe(title: str, record: InputRecord) -> None:
    _section(title, *record.notes)
    for warning in record.warnings:
        Console().warn(warning)


def _check_cleaning(config: Config, budgets: list[MemoryBudget]) -> list[_Costed]:
    from hybrid_mpi.workflows.clean_inputs import load

    started = time.process_time()
    surveys = load(config)
    cost_of = partial(cost_of_cleaning, (time.process_time() - started) / len(surveys.shells))
    judge_demands([shell.pipeline for shell in surveys.shells], budgets, Console())
    costed: list[_Costed] = []
    for shell in surveys.shells:
        which = "" if surveys.lone else f" of shell {shell.name}"
        _describe(f"Inputs{which}, for `clean`", shell.record)
        costed.append((f"Cost{which}, for `clean`", Experiment.of(shell.pipeline), [], cost_of))
    if surveys.record.notes or surveys.record.warnings:
        _describe("Pairs, for `clean`", surveys.record)
    return costed


def _check_ensemble(
    config: Config, output: Path | None, folder: Path, budgets: list[MemoryBudget]
) -> list[_Costed]:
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
    return [("Cost", experiment, lines, cost_of_run)]


def _reckoning(tasks: int, seconds: float) -> list[str]:
    """A task that is announced to take `seconds` is too long to be timed."""
    return [
        f"a task: up to about {duration(seconds)} of CPU, reckoned from the settings and not timed",
        f"core-hours: up to about {tasks * seconds / 3600:,.3g}",
    ]


def _timed(workers: Workers, experiment: Experiment, cost_of: Callable[[Experiment], Cost]) -> Cost:
    config, estimate = experiment.config, partial(cost_of, workers.own_copy(experiment))
    cost = isolated(workers.job, config, "The timing of a few tasks", None, None, estimate)
    if config.plugins and cost.fork_obstacle and not workers.job.in_process:
        Console().warn(f"Once calibrated, tasks will run as with --in-process, because {cost.fork_obstacle}.")
    return cost


def _timings(tasks: int, cost: Cost) -> list[str]:
    total = tasks * cost.task_seconds + cost.other_seconds
    return [
        f"a task: {cost.task_seconds:.2g} s of CPU on this machine (mean of {cost.tasks_timed})",
        f"core-hours: {total / 3600:.3g}, which is {duration(total)} on one worker",
        f"memory: about {byte_size(cost.rank_bytes)} a rank",
    ]


def _writing(job: Job, probe: Path) -> str:
    if job.world.size == 1:
        if not h5py.get_config().mpi:
            return "rank 0 will write every row, because h5py is built without MPI"
        return "workers can write through mpio; run this check under mpiexec to try the file system too"
    if obstacle := writing_obstacle(job, probe):
        return f"rank 0 will write every row, because {obstacle}"
    return f"workers will write their own rows through mpio; tried in {probe.parent}"
