"""The last step of `clean`: the files of its output folder."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis.inference.inputs import INPUTS_FILE
from hybrid_mpi.cleaning.fit import ShellFit
from hybrid_mpi.cleaning.result import CleanedShell, Cleaning, Corrections, WeightedShell
from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.common.console import begin_step
from hybrid_mpi.config.settings import Config
from hybrid_mpi.config.sources import matching_files
from hybrid_mpi.files.folder import OutputFolder, write_json, writing
from hybrid_mpi.products.fits_tables import CREATOR
from hybrid_mpi.products.forecast_config import FORECAST_CONFIG, forecast_files, write_forecast_config
from hybrid_mpi.products.galaxy_weights import weight_files, write_weights
from hybrid_mpi.products.map_files import MAP_FILES, write_corrected_maps, write_redshift_maps
from hybrid_mpi.products.spectrum_files import (
    SPECTRA,
    SPECTRUM_FILES,
    write_bandpowers,
    write_correlation,
    write_galaxy_spectra,
    write_redshift_spectra,
    write_spectra,
)
from hybrid_mpi.products.summary import overview_summary, shell_summary, weights_summary

SUMMARY, REPORT, FORECAST = "summary.json", "report.html", "forecast.h5"
FORMAT_VERSION = 1
_FIT = "fit_digest"
_STAMP: dict[str, Any] = {"creator": CREATOR, "format_version": FORMAT_VERSION}


def folder_of(surveys: Surveys, shell: str) -> Path:
    """Where a shell's files lie within the output folder."""
    return Path() if surveys.lone else Path(shell)


def _shell_files(config: Config, *, weights_only: bool = False) -> list[str]:
    maps = [*MAP_FILES, *weight_files(config.clean)]
    return (
        maps if weights_only else [*maps, *SPECTRUM_FILES, FORECAST, *forecast_files(config), REPORT, SUMMARY]
    )


def planned_files(shells: Mapping[str, Config], *, lone: bool, joint: bool, weights_only: bool) -> list[str]:
    """The files that are known before anything is fitted."""
    files = [
        file if lone else f"{name}/{file}"
        for name, config in shells.items()
        for file in _shell_files(config, weights_only=weights_only)
    ]
    above = [] if weights_only else [SPECTRA, *([INPUTS_FILE, FORECAST, FORECAST_CONFIG] if joint else [])]
    return list(dict.fromkeys([*files, *above, REPORT, SUMMARY]))


def earlier_weights(path: Path) -> str | None:
    """The digest of the fit whose weights alone the folder holds; None if it holds anything else."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return json.loads((path / SUMMARY).read_bytes())[_FIT]
    return None


def input_files(table: Mapping[str, Any]) -> Iterator[Path]:
    """Every file that a config, as a table, reads."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from input_files(value)
        elif key in ("path", "join"):
            for path in map(Path, value if isinstance(value, list) else [value]):
                yield from matching_files(path / "*" if os.path.isdir(path) else path)
        elif isinstance(value, list):
            yield from input_files({str(index): item for index, item in enumerate(value)})


def write_maps(surveys: Surveys, fits: Sequence[ShellFit], draft: Path) -> dict[str, dict[str, Any]]:
    """Write each shell's corrected maps and its rows' weights. Returns the summaries' `weights`."""
    weights = {}
    with writing():
        for fit in fits:
            folder = draft / folder_of(surveys, fit.shell.name)
            begin_step("Writing the maps")
            write_corrected_maps(folder, fit)
            weights[fit.shell.name] = write_weights(folder, fit.shell, fit.maps)
    return weights


def write(
    cleaning: Cleaning, weights: Mapping[str, Any], packages: Mapping[str, str], output: OutputFolder
) -> dict[str, Any]:
    """Write the spectra, the reports and the summaries into the draft, and return the folder's summary."""
    from hybrid_mpi.report.cleaning.pages import overview_report, shell_report  # matplotlib is slow to import

    surveys, draft, summaries = cleaning.surveys, output.draft, {}
    with writing():
        for name, shell in cleaning.shells.items():
            folder = draft / folder_of(surveys, name)
            begin_step("Writing the report")
            summaries[name] = summary = _STAMP | shell_summary(shell)
            summary |= {"weights": weights[name], "input_hashes": shell.observed.record.hashes}
            summary |= {"packages": packages, "config": shell.forecast_config.as_table()}
            summary["files"] = _write_shell(folder, shell, surveys)
            (folder / REPORT).write_text(shell_report(shell, summary, surveys.lone), encoding="utf-8")
            write_json(folder / SUMMARY, summary)
            output.expect((folder_of(surveys, name) / file).as_posix() for file in summary["files"])
        if surveys.lone:
            return summary
        write_spectra(draft, cleaning.spectra, surveys)
        output.expect(write_galaxy_spectra(draft))
        if cleaning.joint:
            cleaning.joint.likelihood_inputs.save(draft / INPUTS_FILE)
            write_forecast_config(draft, cleaning.joint.forecast_config)
            output.expect(forecast_files(cleaning.joint.forecast_config))
        summary = _STAMP | overview_summary(cleaning, summaries) | {"files": output.files}
        (draft / REPORT).write_text(overview_report(cleaning, summary), encoding="utf-8")
        write_json(draft / SUMMARY, summary)
    return summary


def write_weights_alone(
    found: Corrections[WeightedShell], weights: Mapping[str, Any], digest: str, output: OutputFolder
) -> dict[str, Any]:
    """Write the one report and the one summary of `--weights-only` into the draft, and return the summary."""
    from hybrid_mpi.report.cleaning.pages import weights_report

    shells = {
        name: weights_summary(shell)
        | {"weights": weights[name], "input_hashes": shell.observed.record.hashes}
        for name, shell in found.shells.items()
    }
    own = next(iter(shells.values())) if found.surveys.lone else {"shells": shells}
    summary = _STAMP | own | {"warnings": found.all_warnings, "weights_only": True, _FIT: digest}
    summary |= {"config": found.surveys.config.as_table(), "files": output.files}
    with writing():
        (output.draft / REPORT).write_text(weights_report(found), encoding="utf-8")
        write_json(output.draft / SUMMARY, summary)
    return summary


def _write_shell(folder: Path, shell: CleanedShell, surveys: Surveys) -> list[str]:
    """Write one shell's spectra and its forecast's config, and return the names of all its files."""
    files = _shell_files(shell.forecast_config)
    write_spectra(folder, [shell.spectra], surveys)
    write_bandpowers(folder, shell.bandpowers, shell.spectra.mocks)
    write_correlation(folder, shell.correlation, shell.spectra.mocks)
    write_forecast_config(folder, shell.forecast_config, among_shells=surveys.joint)
    if shell.redshifts:
        maps = write_redshift_maps(folder, shell.redshifts, shell.maps, shell.observed.survey.frame)
        files[:0] = [maps, *write_redshift_spectra(folder, shell.redshifts, shell.bandpowers)]
    return files
