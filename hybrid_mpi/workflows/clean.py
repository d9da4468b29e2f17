"""`clean`: from a config to a published folder. It runs on rank 0, and the workers serve it mocks."""

import hashlib
import json
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hybrid_mpi.cleaning.assessment import assess
from hybrid_mpi.cleaning.result import Cleaning
from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.config.for_cleaning import for_cleaning, shell_configs, shells_to_clean
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.config.settings import Config
from hybrid_mpi.files.folder import OutputFolder
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.products.clean_folder import FORECAST, SUMMARY, input_files, planned_files, write, write_maps
from hybrid_mpi.store.layout import SCIENCE_VERSION
from hybrid_mpi.workflows.clean_inputs import load
from hybrid_mpi.workflows.clean_steps import fit, simulate
from hybrid_mpi.workflows.demands import judge_demands
from hybrid_mpi.workflows.header import package_versions
from hybrid_mpi.workflows.job import Workers


def clean_into(
    workers: Workers,
    source: ConfigSource,
    path: Path,
    *,
    mocks: int | None = None,
    method: str | None = None,
    compare: Sequence[str] | None = None,
    overwrite: bool = False,
) -> tuple[Cleaning, dict[str, Any]]:
    """Clean the config's maps into the folder `path`, and return the result and its summary."""
    console, config = workers.console, load_config(source, mocks=mocks)
    config = config.model_copy(update={"clean": config.clean.with_choices(method, compare)})
    checked_folder = partial(_checked_folder, config, source, path, overwrite)
    checked_folder(joint=False)  # before the slow reading, which tells whether there will be pairs

    surveys = loaded(config, workers)
    folder = checked_folder(joint=surveys.joint)
    with folder.drafting(console.warn, _identity(surveys), f"{FORECAST}*") as resumed:
        if resumed:
            console.say(f"Resuming the work of an earlier job. To begin afresh, delete {folder.draft}.")
        fits = fit(surveys, workers, folder.checkpoints)
        # Before the forecast, since some faults of a catalogue show only at its last row.
        weights = write_maps(surveys, fits, folder.draft)
        forecasts = simulate(surveys, fits, workers, folder.draft)
        cleaning = assess(surveys, fits, forecasts)
        summary = write(cleaning, weights, package_versions(), folder)
        workers.job.stop.allow_interruption(False)  # the work is done, so there is nothing to resume
        folder.publish()
    return cleaning, summary


def loaded(config: Config, workers: Workers) -> Surveys:
    """Read the inputs, refuse work that the workers have no memory for, and say what will be done."""
    workers.load_methods(for_cleaning(config))
    surveys = load(config)
    judge_demands([shell.pipeline for shell in surveys.shells], workers.memory, workers.console)
    workers.console.say(config.clean.method_reason)
    surveys.record.tell(workers.console)
    return surveys


def _checked_folder(
    config: Config, source: ConfigSource, path: Path, overwrite: bool, *, joint: bool
) -> OutputFolder:
    files = planned_files(shell_configs(config), lone=not shells_to_clean(config), joint=joint)
    folder = OutputFolder(path, SUMMARY, files, overwrite=overwrite)
    own = [Path(source)] if isinstance(source, str | os.PathLike) else []
    folder.check([*own, *input_files(config.as_table())])
    return folder


def _identity(surveys: Surveys) -> str:
    """A digest of all that an earlier job must have had in common with this one, to be taken up."""
    facts = [surveys.config.as_table(), surveys.record.hashes, package_versions(), SCIENCE_VERSION]
    for shell in surveys.shells:
        versions = {name: kind.version for name, (kind, _) in shell.config.method_kinds().items()}
        facts += [shell.record.hashes, versions, plugin_sources(shell.config.methods, shell.config.plugins)]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
