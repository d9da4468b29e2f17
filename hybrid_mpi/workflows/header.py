"""The header of the file that a pipeline's run would make."""

import platform
from importlib import metadata

import h5py
import numpy as np

from hybrid_mpi import __version__
from hybrid_mpi.common.arrays import Integers
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.methods.plugins import method_class
from hybrid_mpi.store.layout import ESTIMATORS, FORMAT, FORMAT_VERSION, SCIENCE_VERSION, Header, Layout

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


def package_versions() -> dict[str, str]:
    versions = {
        "hybrid_mpi": __version__,
        "python": platform.python_version(),
        "hdf5": h5py.version.hdf5_version,
    }
    for name in PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def describe_run(pipeline: Pipeline, mocks: Integers) -> Header:
    config, survey, edges = pipeline.config, pipeline.survey, pipeline.bandpowers.edges
    footprint = survey.footprint
    labels = {
        "scenario": tuple(config.scenarios),
        "mock": mocks,
        "method": config.methods,
        "template": survey.names,
        "ell": pipeline.ell,
        "band": (edges[:-1] + edges[1:] - 1) / 2,
        "window_ell": np.arange(footprint.lmax + 1),
        "survey/pixel": footprint.pixels,
    }
    if config.redshift is not None:
        labels["estimator"] = ESTIMATORS
    constants = {
        "band_lower": edges[:-1],
        "band_upper": edges[1:] - 1,
        "band_window": pipeline.bandpowers.windows,
        "survey/coverage": footprint.coverage,
        "survey/templates": survey.templates,
        "survey/monopole": survey.monopoles,
        "survey/power_law_index": survey.power_law_indices,
        "survey/spectrum": survey.spectrum,
        "survey/achieved_spectrum": pipeline.field.achieved,
    }
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "science_version": SCIENCE_VERSION,
        "nside": footprint.nside,
        "f_sky": footprint.f_sky,
        "frame": survey.frame or "unknown",
        "mean_count": np.nan if survey.mean_count is None else survey.mean_count,
        "simulated_templates": int(survey.simulated),
    }
    provenance = {
        "config": config.as_table(),
        "input_hashes": survey.hashes,
        "method_versions": {name: method_class(name, config.plugins).version for name in config.methods},
        "packages": package_versions(),
        "notes": list(survey.notes),
        "warnings": [*survey.warnings, *pipeline.warnings],
    }
    return Header(Layout(labels), constants, attributes, provenance)
