"""The header of the file that a pipeline's run would make."""

import platform
from importlib import metadata
from typing import Any

import h5py
import numpy as np

from hybrid_mpi import __version__
from hybrid_mpi.common.arrays import Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.measurements import axis_labels
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.experiment.tomography import Experiment
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.store.layout import FORMAT, SCIENCE_VERSION, Header, Layout
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.workflows.joint_header import joint_header

# Every other key shapes every row. These are compared for the rows that two runs share, or not at all.
_NOT_SHAPING = ("mocks", "methods", "plugins", "method_options", "scenarios", "grids", "clean")
PACKAGES = (
    "numpy",
    "scipy",
    "ducc0",
    "numba",
    "emcee",
    "healpy",
    "astropy",
    "scikit-learn",
    "h5py",
    "mpi4py",
)


def package_versions(*more: str) -> dict[str, str]:
    versions = {
        "hybrid_mpi": __version__,
        "python": platform.python_version(),
        "hdf5": h5py.version.hdf5_version,
    }
    for name in (*PACKAGES, *more):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def describe_run(experiment: Experiment, account: InputRecord, mocks: Integers) -> Header:
    provenance = _provenance(experiment.config, account)
    if isinstance(experiment, Pipeline):
        return _describe_shell(experiment, mocks, provenance)
    headers = {name: _describe_shell(pipeline, mocks, {}) for name, pipeline in experiment.shells.items()}
    return joint_header(experiment, headers, provenance)


def _describe_shell(pipeline: Pipeline, mocks: Integers, provenance: dict[str, Any]) -> Header:
    config, survey, edges = pipeline.config, pipeline.survey, pipeline.bandpowers.edges
    footprint, measured = survey.footprint, tuple(each.field for each in pipeline.measurements)
    labels = {
        "scenario": tuple(config.scenarios),
        "mock": mocks,
        "method": config.methods,
        **axis_labels(pipeline.instruments),
        **{axis: np.arange(length) for field in measured for axis, length in field.lengths.items()},
        "window_ell": np.arange(footprint.lmax + 1),
        "survey/pixel": footprint.pixels,
    }
    if unknown := [
        f"{field.name}: {axis!r}" for field in measured for axis in field.axes if axis not in labels
    ]:
        raise InputError(
            *(f"{text} is no axis of the file. Give its length in `lengths`." for text in unknown)
        )
    constants = {
        "band_lower": (("band",), edges[:-1]),
        "band_upper": (("band",), edges[1:] - 1),
        "band_window": (("band", "window_ell"), pipeline.bandpowers.windows),
        "survey/coverage": (("survey/pixel",), footprint.coverage),
        "survey/templates": (("template", "survey/pixel"), survey.templates),
        "survey/monopole": (("template",), survey.monopoles),
        "survey/power_law_index": (("template",), survey.power_law_indices),
        "survey/spectrum": (("window_ell",), survey.spectrum),
        "survey/achieved_spectrum": (("window_ell",), pipeline.field.achieved),
    }
    layout = Layout(labels, measured, {name: axes for name, (axes, _) in constants.items()})
    attributes = {
        "format": FORMAT,
        "science_version": SCIENCE_VERSION,
        "nside": footprint.nside,
        "f_sky": footprint.f_sky,
        "frame": survey.frame or "unknown",
        "mean_count": np.nan if survey.mean_count is None else survey.mean_count,
        "simulated_templates": int(survey.simulated),
    }
    return Header(layout, {name: values for name, (_, values) in constants.items()}, attributes, provenance)


def _provenance(config: Config, account: InputRecord) -> dict[str, Any]:
    kinds = {name: kind for name, (kind, _) in config.method_kinds().items()}
    theory = any(shell.bias for shell in (config.shells or {}).values())
    ignored = (*_NOT_SHAPING, *(() if config.shells else ("shells", "cosmology")))
    return {
        "config": config.as_table(),
        "input_hashes": account.hashes,
        "method_versions": {name: kind.version for name, kind in kinds.items()},
        "method_sources": plugin_sources(config.methods, config.plugins),
        "set_up": {
            "keys": [key for key in Config.model_fields if key not in ignored],
            "defaults": {name: _defaults(kind.Options) for name, kind in kinds.items()},
            "mended_versions": {name: kind.mended_versions for name, kind in kinds.items()},
        },
        "packages": package_versions(*(["camb"] if theory else [])),
        "notes": account.notes,
        "warnings": account.warnings,
    }


def _defaults(options: type[Frozen]) -> dict[str, Any]:
    return options.model_construct().model_dump(mode="json", exclude_none=True, warnings=False)
