"""The files of `hybrid-mpi clean`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hybrid_mpi.analysis.observed.findings import Findings
from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.config.settings import Config
from hybrid_mpi.config.sources import matching_files
from hybrid_mpi.files.folder import write_json
from hybrid_mpi.products.forecast_config import FORECAST_CONFIG, forecast_files, write_forecast_config
from hybrid_mpi.products.galaxy_weights import weight_files
from hybrid_mpi.products.map_files import CREATOR, MAP_FILES, write_corrected_maps
from hybrid_mpi.products.redshift_files import write_redshifts
from hybrid_mpi.products.spectrum_files import SPECTRUM_FILES, write_bandpowers, write_correlation
from hybrid_mpi.survey.prepared import InputRecord, Survey

SUMMARY, REPORT, FORECAST, SPECTRA = "summary.json", "report.html", "forecast.h5", "spectra.sacc"
FORMAT_VERSION = 1
_STAMP: dict[str, Any] = {"creator": CREATOR, "format_version": FORMAT_VERSION}


def shell_files(config: Config) -> list[str]:
    weights = weight_files(config.clean)
    return [*MAP_FILES, *SPECTRUM_FILES, *weights, FORECAST, *forecast_files(config), REPORT, SUMMARY]


def all_files(shells: Mapping[str, Config], *, joint: bool) -> list[str]:
    """Each named shell has a folder of its own."""
    if "" in shells:
        return shell_files(shells[""])
    inner = [f"{name}/{file}" for name, config in shells.items() for file in shell_files(config)]
    return [*inner, *([SPECTRA, FORECAST, FORECAST_CONFIG] if joint else []), REPORT, SUMMARY]


def input_files(table: Mapping[str, Any]) -> Iterator[Path]:
    """Every file that a config, as a table, reads."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from input_files(value)
        elif key == "path":
            for path in map(Path, value if isinstance(value, list) else [value]):
                yield from matching_files(path / "*" if os.path.isdir(path) else path)
        elif isinstance(value, list):
            yield from input_files({str(index): item for index, item in enumerate(value)})


def write_shell(
    folder: Path, name: str, config: Config, survey: Survey, findings: Findings, maps: CorrectedMaps
) -> dict[str, Any]:
    """Everything but the forecast's result file and the galaxies' weights. Gives the summary."""
    from hybrid_mpi.report.cleaning.pages import shell_report  # only rank 0 pays for matplotlib

    summary: dict[str, Any] = (
        _STAMP | findings.summary | {"config": config.as_table(), "files": shell_files(config)}
    )
    write_corrected_maps(folder, maps, summary)
    write_bandpowers(folder, findings.bandpowers, summary["mocks"])
    write_correlation(folder, findings.correlation, summary["mocks"])
    write_forecast_config(folder, config)
    if findings.redshifts:
        summary["files"][:0] = write_redshifts(folder, findings.redshifts, maps, summary)
    (folder / REPORT).write_text(shell_report(name, summary, survey, maps), encoding="utf-8")
    write_json(folder / SUMMARY, summary)
    return summary


def write_overview(
    folder: Path,
    summaries: Mapping[str, Mapping[str, Any]],
    files: Sequence[str],
    account: InputRecord,
    spectra: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """`account` and `spectra` are those of the pairs."""
    from hybrid_mpi.report.cleaning.overview import overview_report

    warnings = [f"{name}: {text}" for name, summary in summaries.items() for text in summary["warnings"]]
    (folder / REPORT).write_text(overview_report(summaries, account, spectra), encoding="utf-8")
    summary = _STAMP | {"warnings": warnings + account.warnings, "shells": summaries, "notes": account.notes}
    summary |= {"spectra": spectra, "input_hashes": account.hashes} if spectra else {}
    summary["files"] = files
    write_json(folder / SUMMARY, summary)
    return summary
