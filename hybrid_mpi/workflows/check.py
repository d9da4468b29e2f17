"""A dry run: what was understood of the inputs, how rows would be written, and the cost. Collective."""

import shutil
import uuid
from math import prod
from pathlib import Path

import h5py

from hybrid_mpi.common.console import Console, byte_size, duration
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.resources import Room
from hybrid_mpi.config.clean import CleanSettings
from hybrid_mpi.config.for_cleaning import shell_configs
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.tomography import Experiment
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.store.creation import check_space
from hybrid_mpi.store.resume import Plan
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.workflows.demands import announced_seconds, judge_demands, rooms_of
from hybrid_mpi.workflows.ensemble import own_mocks
from hybrid_mpi.workflows.estimate import estimate_cost
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.loading_shells import load_experiment
from hybrid_mpi.workflows.probe import parallel_obstacle

_NO_CLEAN_TABLE = (CleanSettings(), CleanSettings(method="adaptive"))


def check_config(
    world: World, source: ConfigSource, output: Path | None, *, mocks: int | None, timing: bool
) -> None:
    """Print the findings, or raise InputError with every fault."""
    folder = Path.cwd() if output is None else output.resolve().parent
    rooms = rooms_of(world)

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
            attempt(faults, lambda: _check_ensemble(config, output, folder, rooms, timing))
        if cleans:
            attempt(faults, lambda: _check_cleaning(config, rooms, timing))
        if faults:
            raise InputError(*dict.fromkeys(faults))
        if not (runs or cleans):
            account = load_experiment(config.model_copy(update={"scenarios": {"none": Scenario()}}))[1]
            account.warnings.append("Add a scenario for `run`, or sky.counts for `clean`.")
            _describe("Inputs", account)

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


def _describe(title: str, account: InputRecord) -> None:
    _section(title, *account.notes)
    for warning in account.warnings:
        Console().warn(warning)


def _check_cleaning(config: Config, rooms: list[Room], timing: bool) -> None:
    from hybrid_mpi.workflows.clean_inputs import load_clean_inputs

    inputs = load_clean_inputs(config, shell_configs(config))
    judge_demands([pipeline for pipeline, _ in inputs.shells.values()], rooms, Console())
    forecasts = 2 if inputs.joint else 1  # alone, and with the other shells
    for name, (pipeline, account) in inputs.shells.items():
        shell = f" of shell {name}" if name else ""
        _describe(f"Inputs{shell}, for `clean`", account)
        if timing:
            _section(f"Cost{shell}, for `clean`", *_timings(pipeline, forecasts * pipeline.config.mocks))
    if inputs.account.notes or inputs.account.warnings:
        _describe("Pairs, for `clean`", inputs.account)


def _check_ensemble(
    config: Config, output: Path | None, folder: Path, rooms: list[Room], timing: bool
) -> None:
    mocks = own_mocks(config)
    pipeline, account = load_experiment(config)
    _describe("Inputs", account)
    judge_demands([pipeline], rooms, Console())
    header = describe_run(pipeline, account, mocks)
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
    _section("Cost", *lines, *(_timings(pipeline, tasks) if timing else []))


def _timings(pipeline: Experiment, tasks: int) -> list[str]:
    if (seconds := announced_seconds(pipeline)) > 0:
        return [
            f"a task: up to about {duration(seconds)} of CPU, reckoned from the settings and not timed",
            f"core-hours: up to about {tasks * seconds / 3600:,.3g}",
        ]
    cost = estimate_cost(pipeline)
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
