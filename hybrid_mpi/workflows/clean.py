"""`clean`: from a config to a published folder. It runs on rank 0, and the workers serve it mocks."""

import hashlib
import json
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hybrid_mpi.cleaning.assessment import assess, assess_weights
from hybrid_mpi.cleaning.result import Corrections
from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.process import transform_threads
from hybrid_mpi.config.for_cleaning import for_cleaning, shell_configs, shells_to_clean
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.config.settings import Config
from hybrid_mpi.files.folder import OutputFolder
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.products.clean_folder import (
    FORECAST,
    SUMMARY,
    earlier_weights,
    input_files,
    planned_files,
    write,
    write_maps,
    write_weights_alone,
)
from hybrid_mpi.products.map_files import MAP_FILES
from hybrid_mpi.store.layout import SCIENCE_VERSION
from hybrid_mpi.workflows.clean_inputs import load
from hybrid_mpi.workflows.clean_steps import fit, simulate
from hybrid_mpi.workflows.demands import admit
from hybrid_mpi.workflows.header import package_versions
from hybrid_mpi.workflows.job import Workers
from hybrid_mpi.workflows.set_up import KeptSetUp


def clean_into(
    workers: Workers,
    source: ConfigSource,
    path: Path,
    *,
    mocks: int | None = None,
    method: str | None = None,
    compare: Sequence[str] | None = None,
    overwrite: bool = False,
    weights_only: bool = False,
) -> tuple[Corrections[Any], dict[str, Any]]:
    """Clean the config's maps into the folder `path`, and return the result and its summary."""
    console, config = workers.console, load_config(source, mocks=mocks)
    clean = config.clean.with_choices(method, compare)
    uncompared = clean.model_copy(update={"compare": (), "compare_in_covariance": None})
    config = config.model_copy(update={"clean": uncompared if weights_only else clean})
    checked_folder = partial(_checked_folder, config, source, path, overwrite, weights_only)
    folder = checked_folder(None)  # before the slow reading, which tells whether there will be pairs

    set_up = KeptSetUp(config, folder.checkpoints, weights_only)
    surveys = loaded(config, workers, set_up, weights_only=weights_only)
    folder, digest = checked_folder(surveys), _fit_digest(surveys)
    with folder.drafting(console.warn, _work_digest(surveys), f"{FORECAST}*") as resumed:
        if resumed:
            console.say(f"Resuming the work of an earlier job. To begin afresh, delete {folder.draft}.")
        set_up.save(surveys)
        fits = fit(surveys, workers, folder.checkpoints, for_tests=not weights_only)
        # Before the forecast, since some faults of a catalogue show only at its last row.
        weights = write_maps(surveys, fits, folder.draft)
        if weights_only:
            result: Corrections[Any] = assess_weights(surveys, fits)
            summary = write_weights_alone(result, weights, digest, folder)
        else:
            forecasts = simulate(surveys, fits, workers, folder.draft)
            with transform_threads(workers.idle_cores):
                result = cleaning = assess(surveys, fits, forecasts)
            summary = write(cleaning, weights, package_versions(), folder)
        workers.job.stop.allow_interruption(False)  # the work is done, so there is nothing to resume
        folder.publish()
    if (path / "fit.json").exists():
        console.warn(f"The fit in {path} is that of an earlier cleaning. Run `hybrid-mpi fit` again.")
    return result, summary


def loaded(
    config: Config, workers: Workers, kept: KeptSetUp | None = None, *, weights_only: bool = False
) -> Surveys:
    """Read the inputs, refuse work that the workers have no memory for, and say what will be done."""
    workers.load_methods(for_cleaning(config))
    workers.console.say("Reading the inputs and preparing the mocks.")
    with transform_threads(workers.idle_cores):
        surveys = (kept and kept.load()) or load(config, weights_only=weights_only)
    if with_mocks := [shell.pipeline for shell in surveys.shells if not shell.survey.for_weights]:
        admit(with_mocks, workers)
    workers.console.say(config.clean.method_reason)
    surveys.record.tell(workers.console)
    return surveys


def _checked_folder(
    config: Config,
    source: ConfigSource,
    path: Path,
    overwrite: bool,
    weights_only: bool,
    surveys: Surveys | None,
) -> OutputFolder:
    """A folder that holds the weights of this very fit is completed, and keeps its maps."""
    lone, joint = not shells_to_clean(config), bool(surveys and surveys.joint)
    files = planned_files(shell_configs(config), lone=lone, joint=joint, weights_only=weights_only)
    earlier = None if overwrite or weights_only else earlier_weights(path)
    if earlier and surveys and earlier != _fit_digest(surveys):
        raise InputError(
            f"-o {path}: holds the weights of other inputs or settings, so it cannot be completed. "
            "Give --overwrite to replace them, or choose another -o."
        )
    folder = OutputFolder(path, SUMMARY, files, overwrite=overwrite, completing=bool(earlier))
    if earlier:
        folder.kept = {name for name in files if Path(name).name in MAP_FILES}
    own = [Path(source)] if isinstance(source, str | os.PathLike) else []
    folder.check([*own, *input_files(config.as_table())])
    return folder


def _fit_digest(surveys: Surveys) -> str:
    """A digest of all that the corrected maps depend on."""
    table = surveys.config.as_table()
    del table["mocks"], table["clean"]["compare"]
    table["clean"].pop("compare_in_covariance", None)
    return _digest(surveys, table, [surveys.config.clean.method])


def _work_digest(surveys: Surveys) -> str:
    """A digest of all that an earlier job must have had in common with this one, to be taken up."""
    return _digest(surveys, [surveys.config.as_table(), package_versions()], surveys.shells[0].config.methods)


def _digest(surveys: Surveys, settings: Any, methods: Sequence[str]) -> str:
    config = surveys.shells[0].config
    versions = [config.method_kinds()[name][0].version for name in methods]
    inputs = [surveys.record.hashes, *(shell.record.hashes for shell in surveys.shells)]
    facts = [settings, inputs, SCIENCE_VERSION, versions, plugin_sources(methods, config.plugins)]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
