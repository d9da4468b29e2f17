"""The header of the result file that an experiment's run would make."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from typing import Any

import h5py
import numpy as np

from hybrid_mpi import __version__
from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.common.shell_names import PAIR, SHELL, SHELL_ATTRIBUTES, pair_label, shell_folder
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.experiment import PAIR_FIELDS, Experiment, Spectra
from hybrid_mpi.experiment.measurements import axis_labels
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.store.layout import FORMAT, SCIENCE_VERSION, Header, Layout
from hybrid_mpi.survey.prepared import InputRecord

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


def describe_run(experiment: Experiment, record: InputRecord, mocks: Integers) -> Header:
    headers = {name: _describe_shell(pipeline, mocks) for name, pipeline in experiment.shells.items()}
    header = _joint_header(experiment, headers) if experiment.tomographic else next(iter(headers.values()))
    provenance = _provenance(experiment.config, record)
    meters = [shell.estimators.meter for shell in experiment.shells.values()]
    # Release 1.0 filtered a large map's trends on its pixels, which gives other numbers.
    if binned := [meter.binned_nside for meter in meters if meter and meter.binned_nside]:
        provenance["set_up"]["derived"] = {"the Nside at which trends are filtered": binned}
    return replace(header, provenance=provenance)


def _describe_shell(pipeline: Pipeline, mocks: Integers) -> Header:
    config, survey, edges = pipeline.config, pipeline.survey, pipeline.bandpowers.edges
    footprint, measured = survey.footprint, tuple(each.field for each in pipeline.measurements)
    labels = {
        "scenario": tuple(config.scenarios),
        "mock": mocks,
        "method": config.methods,
        **axis_labels(pipeline.estimators),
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
    return Header(layout, {name: values for name, (_, values) in constants.items()}, attributes, {})


def _provenance(config: Config, record: InputRecord) -> dict[str, Any]:
    kinds = {name: kind for name, (kind, _) in config.method_kinds().items()}
    theory = any(shell.bias for shell in (config.shells or {}).values())
    ignored = (*_NOT_SHAPING, *(() if config.shells else ("shells", "cosmology")))
    return {
        "config": config.as_table(),
        "input_hashes": record.hashes,
        "method_versions": {name: kind.version for name, kind in kinds.items()},
        "method_sources": plugin_sources(config.methods, config.plugins),
        "set_up": {
            "keys": [key for key in Config.model_fields if key not in ignored],
            "defaults": {name: _defaults(kind.Options) for name, kind in kinds.items()},
            "mended_versions": {name: kind.mended_versions for name, kind in kinds.items()},
        },
        "packages": package_versions(*(["camb"] if theory else [])),
        "notes": record.notes,
        "warnings": record.warnings,
        "redshifts": {
            name: _outline(*record.redshifts[key])
            for name in config.shells or ()
            if (key := f"shells.{name}.redshift") in record.redshifts
        },
    }


def _outline(z: Floats, nz: Floats) -> list[list[float]]:
    """Return z and n(z) without the points inside a flat stretch, which make up most of a histogram."""
    steps = np.diff(nz, prepend=np.nan, append=np.nan) != 0
    return [values[steps[:-1] | steps[1:]].round(6).tolist() for values in (z, nz)]


def _defaults(options: type[Frozen]) -> dict[str, Any]:
    return options.model_construct().model_dump(mode="json", exclude_none=True, warnings=False)


Constants = dict[str, tuple[tuple[str, ...], Any]]  # each dataset's axes and values
_NEVER_SHARED = ("survey/spectrum", "survey/achieved_spectrum")
PARAMETER = "pairs/parameter"


def _joint_header(experiment: Experiment, headers: Mapping[str, Header]) -> Header:
    """An axis or a constant stays at the root if all shells have the same; else each has its own."""
    parts = list(headers.values())
    shared = set(_agreed([part.layout.labels for part in parts]))
    shared |= {
        name
        for name in _agreed([part.constants for part in parts])
        if name not in _NEVER_SHARED and shared >= set(parts[0].layout.constants[name])
    }
    labels: dict[str, Any] = {SHELL: tuple(headers), PAIR: tuple(map(pair_label, experiment.pairs.pairs))}
    if experiment.derivatives:
        labels[PARAMETER] = tuple(experiment.derivatives)
    constants = _of_pairs(experiment)
    constants["band_window"] = (("band", "window_ell"), parts[0].constants["band_window"])
    for name in SHELL_ATTRIBUTES:
        constants[f"shell_{name}"] = ((SHELL,), np.array([part.attributes[name] for part in parts]))
    measured = list(PAIR_FIELDS)
    for shell, part in headers.items():
        folder, layout = shell_folder(shell), part.layout
        place = {
            name: name if name in shared else folder + name for name in (*layout.labels, *part.constants)
        }
        labels |= {place[axis]: values for axis, values in layout.labels.items()}
        for name, axes in layout.constants.items():
            constants[place[name]] = (tuple(place[axis] for axis in axes), part.constants[name])
        measured += [
            replace(field, name=folder + field.name, axes=tuple(place[axis] for axis in field.axes))
            for field in layout.measured
        ]
    frames = {part.attributes["frame"] for part in parts} - {"unknown"}
    return Header(
        Layout(labels, tuple(measured), {name: axes for name, (axes, _) in constants.items()}),
        {name: values for name, (_, values) in constants.items()},
        _agreed([part.attributes for part in parts]) | {"frame": min(frames, default="unknown")},
        {},
    )


def _agreed(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {
        name: value
        for name, value in tables[0].items()
        if all(
            np.array_equal(value, other.get(name, ()), np.asarray(value).dtype.kind == "f")
            for other in tables
        )
    }


def _of_pairs(experiment: Experiment) -> Constants:
    pairs, axes = experiment.pairs.pairs, (PAIR, "window_ell")
    wanted = np.array([experiment.wanted(pair) for pair in pairs])

    def stacked(spectra: Spectra) -> np.ndarray:
        return np.array([spectra.get(pair, np.zeros(wanted.shape[1])) for pair in pairs])

    constants: Constants = {
        "pairs/spectrum": (axes, wanted),
        "pairs/achieved_spectrum": (axes, np.array([experiment.fields.achieved(pair) for pair in pairs])),
    }
    if experiment.without_f_nl:
        given = dict(zip(pairs, wanted, strict=True))
        constants["pairs/spectrum_without_f_nl"] = (axes, stacked({**given, **experiment.without_f_nl}))
    if experiment.derivatives:
        derivatives = np.array([stacked(own) for own in experiment.derivatives.values()])
        constants["pairs/derivative"] = ((PARAMETER, *axes), derivatives)
    bandpowers = experiment.pairs.bandpowers.values()
    if len(set(bandpowers)) > 1:
        constants["pairs/band_window"] = (
            (PAIR, "band", "window_ell"),
            np.array([own.windows for own in bandpowers]),
        )
    return constants
