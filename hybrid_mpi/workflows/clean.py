"""`hybrid-mpi clean`, from config to published folder."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis.observed.fit import check_mean_count
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.files.folder import OutputFolder, writing
from hybrid_mpi.parallel.mpi import World
from hybrid_mpi.products import clean_folder as output
from hybrid_mpi.products.galaxy_weights import check_catalogues
from hybrid_mpi.report.cleaning.tables import as_text
from hybrid_mpi.workflows.loading import load_pipeline
from hybrid_mpi.workflows.run import RunOptions
from hybrid_mpi.workflows.shell_job import clean_shell
from hybrid_mpi.workflows.shells import shell_configs


def load_shells(shells: Mapping[str, Config]) -> dict[str, Pipeline]:
    """Read every shell's input, or raise one InputError with the faults of all."""
    pipelines, faults = {}, []
    for name, shell in shells.items():
        found: list[str] = []
        attempt(found, partial(check_catalogues, shell.clean))
        if pipeline := attempt(found, partial(load_pipeline, shell)):
            attempt(found, partial(check_mean_count, shell, pipeline.survey))
            pipelines[name] = pipeline
        faults += [f"clean.shells.{name}: {fault}" if name else fault for fault in found]
    if faults:
        raise InputError(*faults)
    return pipelines


def clean(
    world: World,
    load: Callable[[], Config],
    source: Path,
    path: Path,
    *,
    overwrite: bool,
    options: RunOptions,
) -> None:
    """Collective. `load` reads the config, from the file `source`, on rank 0 alone."""
    console = Console()
    with world.guard(), ExitStack() as stack:

        def prepare() -> tuple[OutputFolder, list[str], dict[str, Pipeline]]:
            config = load()
            shells = shell_configs(config)
            files = output.all_files(shells)
            folder = OutputFolder(path, output.SUMMARY, files, overwrite=overwrite)
            folder.check([source, *output.input_files(config.as_table())])
            pipelines = load_shells(shells)
            stack.enter_context(folder.drafting(console.warn))
            return folder, files, pipelines

        folder, files, pipelines = world.on_root(prepare) or (None, [], {})
        draft, names = world.broadcast((folder.draft, list(pipelines)) if folder else None)
        summaries: dict[str, Any] = {
            name: clean_shell(world, name, pipelines.pop(name, None), draft / name, options) for name in names
        }

        def publish() -> None:
            assert folder is not None
            if "" not in summaries:
                with writing():
                    output.write_overview(draft, summaries, files)
            folder.publish()

        world.on_root(publish)
    if world.rank == 0:
        _announce(summaries, path, console)


def _announce(summaries: Mapping[str, Any], path: Path, console: Console) -> None:
    for name, summary in summaries.items():
        print(f"{f'Shell {name}' if name else ''}\n{as_text(summary)}\n", flush=True)
        for warning in summary["warnings"]:
            console.warn(f"{name}: {warning}" if name else warning)
    console.say(f"Wrote {path}. Open {path / output.REPORT}.")
