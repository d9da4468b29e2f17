"""`clean`: from a config to a published folder."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.for_cleaning import shell_configs
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.config.settings import Config
from hybrid_mpi.files.folder import OutputFolder, writing
from hybrid_mpi.products import clean_folder
from hybrid_mpi.products.galaxy_weights import Weighted, check_catalogues, write_weights
from hybrid_mpi.workflows.ensemble import Job
from hybrid_mpi.workflows.fitting import Shell, load_shell
from hybrid_mpi.workflows.header import package_versions
from hybrid_mpi.workflows.shell_job import cleaning


def load_shells(configs: Mapping[str, Config]) -> dict[str, Shell]:
    """Read every shell's input, or raise one InputError with the faults of all."""
    shells, faults = {}, []
    for name, config in configs.items():
        found: list[str] = []
        attempt(found, partial(check_catalogues, config.clean))
        if shell := attempt(found, partial(load_shell, config)):
            shells[name] = shell
        faults += [f"clean.shells.{name}: {fault}" if name else fault for fault in found]
    if faults:
        raise InputError(*faults)
    return shells


def clean_into(
    job: Job,
    source: ConfigSource,
    path: Path,
    *,
    mocks: int | None = None,
    choices: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Collective, but only rank 0 reads `source`. `choices` replace keys of [clean]. Gives the summary."""
    world = job.world
    with ExitStack() as stack:

        def prepare() -> tuple[OutputFolder, dict[str, Shell]]:
            config = load_config(source, **({} if mocks is None else {"mocks": mocks}))
            chosen = {key: value for key, value in (choices or {}).items() if value}
            config = config.model_copy(update={"clean": config.clean.model_copy(update=chosen)})
            configs = shell_configs(config)
            folder = OutputFolder(
                path, clean_folder.SUMMARY, clean_folder.all_files(configs), overwrite=overwrite
            )
            own = [Path(source)] if isinstance(source, str | os.PathLike) else []
            folder.check([*own, *clean_folder.input_files(config.as_table())])
            shells = load_shells(configs)
            stack.enter_context(folder.drafting(job.console.warn))
            return folder, shells

        folder, shells = world.on_root(prepare) or (None, {})
        draft, names = world.broadcast((folder.draft, list(shells)) if folder else None)
        summaries = {name: _clean_shell(job, name, shells.pop(name, None), draft / name) for name in names}

        def publish() -> dict[str, Any]:
            assert folder is not None
            folder.expect(
                f"{name}/{file}".lstrip("/") for name, own in summaries.items() for file in own["files"]
            )
            with writing():
                summary = summaries.get("") or clean_folder.write_overview(draft, summaries, folder.files)
            folder.publish()
            return summary

        return world.broadcast(world.on_root(publish))


def _clean_shell(job: Job, name: str, shell: Shell | None, folder: Path) -> Any:
    weighted: list[Weighted] = []

    def weigh(maps: CorrectedMaps) -> None:
        """Before the forecast, since some faults of a catalogue show only at its last row."""
        assert shell is not None
        config, survey = shell[0].config, shell[0].survey
        with writing():
            weighted.append(write_weights(folder, config.clean, maps, survey.frame, config.sky))

    if shell and name:
        job.console.say(f"Shell {name}:")
    with cleaning(job, shell, folder / clean_folder.FORECAST, weigh) as done:

        def write() -> dict[str, Any]:
            assert done is not None
            summary, (weights,) = done.findings.summary, weighted
            summary["notes"] += weights.notes
            summary["warnings"] += weights.warnings
            summary |= weights.entries | {"input_hashes": done.account.hashes, "packages": package_versions()}
            with writing():
                return clean_folder.write_shell(
                    folder, name, done.pipeline.config, done.pipeline.survey, done.findings, done.maps
                )

        return job.world.on_root(write)
