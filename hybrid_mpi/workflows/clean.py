"""`clean`: from a config to a published folder."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis.observed.findings import plain
from hybrid_mpi.analysis.observed.forecast_shifts import forecast_shifts
from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.config.for_cleaning import shell_configs
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.files.folder import OutputFolder, writing
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.products import clean_folder
from hybrid_mpi.products.forecast_config import forecast_files, write_forecast_config
from hybrid_mpi.products.galaxy_weights import Weighted, write_weights
from hybrid_mpi.products.joint_sacc import write_joint_sacc
from hybrid_mpi.store.layout import SCIENCE_VERSION
from hybrid_mpi.workflows.clean_inputs import CleanInputs, load_clean_inputs
from hybrid_mpi.workflows.demands import judge_demands, memory_budgets_of
from hybrid_mpi.workflows.fitting import Shell
from hybrid_mpi.workflows.header import package_versions
from hybrid_mpi.workflows.job import Job
from hybrid_mpi.workflows.joint_job import measure_pairs
from hybrid_mpi.workflows.shell_job import Cleaning, cleaning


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
    world, budgets = job.world, memory_budgets_of(job.world)
    with ExitStack() as stack:

        def prepare() -> tuple[OutputFolder, CleanInputs]:
            config = load_config(source, mocks=mocks)
            chosen = {key: value for key, value in (choices or {}).items() if value}
            config = config.model_copy(update={"clean": config.clean.model_copy(update=chosen)})
            configs = shell_configs(config)
            own = [Path(source)] if isinstance(source, str | os.PathLike) else []

            def checked(joint: bool) -> OutputFolder:
                files = clean_folder.all_files(configs, joint=joint)
                folder = OutputFolder(path, clean_folder.SUMMARY, files, overwrite=overwrite)
                folder.check([*own, *clean_folder.input_files(config.as_table())])
                return folder

            checked(joint=False)  # before the slow reading, which tells whether there will be pairs
            inputs = load_clean_inputs(config, configs)
            judge_demands([pipeline for pipeline, _ in inputs.shells.values()], budgets, job.console)
            folder = checked(joint=inputs.joint is not None)
            drafting = folder.drafting(
                job.console.warn, _identity(config, inputs), f"{clean_folder.FORECAST}*"
            )
            if stack.enter_context(drafting):
                job.console.say(
                    f"Resuming the work of an earlier job. To begin afresh, delete {folder.draft}."
                )
            for warning in inputs.account.warnings:
                job.console.warn(warning)
            return folder, inputs

        folder, inputs = world.on_root(prepare) or (None, CleanInputs({}))
        job = replace(job, checkpoints=world.broadcast(folder.checkpoints if folder else None))
        summaries, spectra = _clean_all(job, inputs, folder)

        def publish() -> dict[str, Any]:
            assert folder is not None
            folder.expect(
                f"{name}/{file}".lstrip("/") for name, own in summaries.items() for file in own["files"]
            )
            with writing():
                summary = summaries.get("") or clean_folder.write_overview(
                    folder.draft, summaries, folder.files, inputs.account, spectra
                )
            folder.publish()
            return summary

        return world.broadcast(world.on_root(publish, interruptible=False))


def _identity(config: Config, inputs: CleanInputs) -> str:
    """A digest of all that an earlier job must have had in common with this one, to be taken up."""
    facts = [config.as_table(), inputs.account.hashes, package_versions(), SCIENCE_VERSION]
    for pipeline, account in inputs.shells.values():
        own = pipeline.config
        versions = {name: kind.version for name, (kind, _) in own.method_kinds().items()}
        facts += [account.hashes, versions, plugin_sources(own.methods, own.plugins)]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _clean_all(job: Job, inputs: CleanInputs, folder: OutputFolder | None) -> tuple[dict[str, Any], Any]:
    """Rank 0 has the `inputs` and the `folder`, and gets each shell's summary and that of the pairs."""
    plan = (folder.draft, list(inputs.shells), inputs.joint is not None) if folder else None
    draft, names, joint = job.world.broadcast(plan)
    summaries, done = {}, {}
    pipelines: dict[str, Pipeline] = {}
    with ExitStack() as held:
        for name in names:
            keep = partial(pipelines.__setitem__, name) if joint else lambda _: None
            shell = _cleaned_shell(job, name, inputs.shells.pop(name, None), draft / name, keep)
            cleaned, summaries[name] = held.enter_context(shell)
            if not joint:
                held.close()  # one shell at a time is all that memory need hold
            elif cleaned:
                done[name] = cleaned
        if not joint:
            return summaries, None
        measured = measure_pairs(job, pipelines, inputs.joint, done, draft / clean_folder.FORECAST)

        def write() -> Any:
            assert measured is not None
            assert inputs.joint is not None
            assert folder is not None
            spectra, config = measured
            folder.expect(forecast_files(config))
            with writing():
                write_joint_sacc(
                    draft / clean_folder.SPECTRA, spectra, inputs.joint.tracers, config.sky.nside
                )
                write_forecast_config(draft, config)
            shared = {pair_label(pair): value for pair, value in inputs.joint.shared.items()}
            shifts = forecast_shifts(Rows(draft / clean_folder.FORECAST))
            return plain(spectra.as_table() | {"shared": shared, "shifts": shifts})

        return summaries, job.world.on_root(write)


@contextmanager
def _cleaned_shell(
    job: Job, name: str, shell: Shell | None, folder: Path, on_forecast: Callable[[Pipeline], None]
) -> Iterator[tuple[Cleaning | None, Any]]:
    """Writes the shell's folder. Rank 0 gets its cleaning and its summary."""
    weighted: list[Weighted] = []

    def weigh(maps: CorrectedMaps) -> None:
        """Before the forecast, since some faults of a catalogue show only at its last row."""
        assert shell is not None
        config, survey = shell[0].config, shell[0].survey
        with writing():
            weighted.append(write_weights(folder, config.clean, maps, survey.frame, config.sky))

    if shell and name:
        job.console.say(f"Shell {name}:")
    with cleaning(job, shell, folder / clean_folder.FORECAST, weigh, on_forecast) as done:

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

        yield done, job.world.on_root(write)
