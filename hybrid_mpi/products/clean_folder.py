"""The files of `hybrid-mpi clean`."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from hybrid_mpi.analysis.observed.findings import Findings
from hybrid_mpi.analysis.observed.maps import CorrectedMaps
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.files.folder import write_json
from hybrid_mpi.products.galaxy_weights import weight_files
from hybrid_mpi.products.map_files import CREATOR, MAP_FILES, write_corrected_maps
from hybrid_mpi.products.spectrum_files import SPECTRUM_FILES, write_bandpowers
from hybrid_mpi.workflows.header import package_versions

SUMMARY, REPORT, FORECAST, FORECAST_CONFIG = "summary.json", "report.html", "forecast.h5", "forecast.toml"
FORMAT_VERSION = 1
_STAMP: dict[str, Any] = {"creator": CREATOR, "format_version": FORMAT_VERSION}


def shell_files(config: Config) -> list[str]:
    weights = weight_files(config.clean)
    return [*MAP_FILES, *SPECTRUM_FILES, *weights, FORECAST, FORECAST_CONFIG, REPORT, SUMMARY]


def all_files(shells: Mapping[str, Config]) -> list[str]:
    """Each named shell has a folder of its own."""
    if "" in shells:
        return shell_files(shells[""])
    inner = [f"{name}/{file}" for name, config in shells.items() for file in shell_files(config)]
    return [*inner, REPORT, SUMMARY]


def input_files(table: Mapping[str, Any]) -> Iterator[Path]:
    """Every file that a config, as a table, reads."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from input_files(value)
        elif key == "path" and isinstance(value, str):
            yield Path(value)


def write_shell(
    folder: Path, name: str, pipeline: Pipeline, findings: Findings, maps: CorrectedMaps
) -> dict[str, Any]:
    """Everything but the forecast's result file and the galaxies' weights. Gives the summary."""
    from hybrid_mpi.report.cleaning.pages import shell_report  # only rank 0 pays for matplotlib

    config, table = pipeline.config, pipeline.config.as_table()
    summary = _STAMP | findings.summary
    summary |= {
        "config": table,
        "input_hashes": pipeline.survey.hashes,
        "packages": package_versions(),
        "files": shell_files(config),
    }
    write_corrected_maps(folder, maps, summary)
    write_bandpowers(folder, findings.bandpowers, summary["mocks"])
    forecast = tomli_w.dumps({key: value for key, value in table.items() if key != "clean" and value != {}})
    (folder / FORECAST_CONFIG).write_text(
        f"# The forecast: mocks with the fitted contamination. This repeats it:\n"
        f"#     hybrid-mpi run {FORECAST_CONFIG} -o again.h5\n{forecast}",
        encoding="utf-8",
    )
    (folder / REPORT).write_text(shell_report(name, summary, pipeline.survey, maps), encoding="utf-8")
    write_json(folder / SUMMARY, summary)
    return summary


def write_overview(folder: Path, summaries: Mapping[str, Mapping[str, Any]], files: Sequence[str]) -> None:
    from hybrid_mpi.report.cleaning.pages import overview_report

    warnings = [f"{name}: {text}" for name, summary in summaries.items() for text in summary["warnings"]]
    (folder / REPORT).write_text(overview_report(summaries), encoding="utf-8")
    write_json(folder / SUMMARY, _STAMP | {"warnings": warnings, "shells": summaries, "files": files})
