"""From a config to its experiment, with every input read."""

from collections.abc import Mapping
from itertools import product

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.resources import CLEAN_MEMORY, RUN_MEMORY, MapMemory
from hybrid_mpi.config.settings import Config, in_users_keys, shell_config
from hybrid_mpi.config.shells import CMB_LENSING, Shell
from hybrid_mpi.experiment.experiment import Experiment, OutsideTracer
from hybrid_mpi.experiment.injection import unknown_templates
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.binning import binned_nside
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.survey.load import load_survey
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.scenario_maps import load_scenario_maps
from hybrid_mpi.survey.shell_spectra import (
    derivatives_for,
    load_cross_spectra,
    load_sharing,
    load_theory,
    over_theory,
)


class _WeightsMemory(MapMemory):
    """The weights of a large map need little more than its pixels, and a cleaning of the binned map."""

    def of(self, nside: int, pixels: int, templates: int) -> float:
        binned = binned_nside(nside, pixels)
        own = super().of(nside, pixels, templates) if binned < nside else 0
        return own + CLEAN_MEMORY.of(binned, pixels // (nside // binned) ** 2, templates)


def load_inputs(
    config: Config, theory: Floats | None = None, *, for_weights: bool = False
) -> tuple[Pipeline, InputRecord]:
    """Read one shell's inputs and build its pipeline. `theory` takes the place of sky.spectrum.

    With `for_weights`, the pipeline of a large map can fit it, but can make no mock.
    """
    try:
        work = _WeightsMemory(100, 4) if for_weights else CLEAN_MEMORY if config.trends else RUN_MEMORY
        survey, record = load_survey(config.sky, config.templates, theory, work, for_weights=for_weights)
    except InputError as error:
        named = config.templates and not any(source.may_be_set for source in config.templates.values())
        scenarios = config.scenarios.items() if named else ()
        misspelt = [
            fault
            for name, scenario in scenarios
            for fault in unknown_templates(f"scenarios.{name}.", scenario, config.templates)
        ]
        raise InputError(*error.args, *misspelt) from None
    maps, skies = load_scenario_maps(config.scenarios, survey, record), None
    if config.sky.mock_maps is not None:
        from hybrid_mpi.survey.mock_maps import MockSkies  # brings in the slow file readers

        skies = MockSkies(config.sky.mock_maps, survey, config.mocks)
        record.hashes |= skies.hashes
        record.notes.append(
            "The skies come from sky.mock_maps; the mocks that calibrate the methods stay lognormal."
        )
    pipeline = Pipeline(config, survey, maps, skies)
    record.warnings += [] if survey.for_weights else pipeline.warnings
    return pipeline, record


def load_pipeline(config: Config) -> Pipeline:
    return load_inputs(config)[0]


def load_experiment(config: Config) -> tuple[Experiment, InputRecord]:
    if not config.shells:
        pipeline, record = load_inputs(config)
        return Experiment.of(pipeline), record
    shells, record = config.shells, InputRecord()
    if faults := _without_spectrum(config, shells):
        raise InputError(*faults)
    lensing = [CMB_LENSING] if config.cmb_lensing else []
    theory = load_theory(shells, config.cosmology, config.sky.nside, record, lensing)
    predicted = [name for name, shell in shells.items() if shell.bias and not shell.spectrum]
    pipelines, records, found = {}, {}, {}
    for name in shells:
        try:
            spectrum = theory.spectra[name, name] if theory and name in predicted else None
            pipelines[name], records[name] = load_inputs(shell_config(config, name), spectrum)
        except InputError as error:
            found[name] = list(error.args)
    if faults := _told_once(config, found) or _mismatches(shells, pipelines):
        raise InputError(*faults)
    _gather(config, records, record)
    autos = {name: pipeline.survey.spectrum for name, pipeline in pipelines.items()}
    shared, surveys = load_sharing(shells, record), {name: own.survey for name, own in pipelines.items()}
    cross, outside = load_cross_spectra(shells, surveys, shared, theory, record), {}
    if theory and config.cmb_lensing:
        autos[CMB_LENSING] = power = theory.spectra[CMB_LENSING, CMB_LENSING]
        cross |= {
            pair: theory.spectra[pair] * over_theory(autos, theory, pair) for pair in product(shells, lensing)
        }
        whole_sky = Footprint.full_sky(config.sky.nside)
        outside[CMB_LENSING] = OutsideTracer(whole_sky, power + config.cmb_lensing.noise)
    experiment = Experiment(
        config,
        pipelines,
        cross,
        shared=shared,
        outside=outside,
        derivatives=derivatives_for(autos, theory),
        without_f_nl=theory.without_f_nl if theory and config.cosmology and config.cosmology.f_nl else None,
    )
    record.warnings += experiment.warnings
    return experiment, record


def _without_spectrum(config: Config, shells: Mapping[str, Shell]) -> list[str]:
    """Find the shells that lack a spectrum.

    Only the built-in survey has a spectrum of its own, and that is not one at the shell's redshift.
    """
    if config.sky.spectrum or config.sky.counts:
        return []
    return [
        f"shells.{name}: the mocks need a spectrum. Give it a spectrum, or counts, or a redshift and a bias."
        for name, shell in shells.items()
        if not (shell.spectrum or shell.counts or shell.bias)
        if shell.redshift or shell.templates or config.templates
    ]


def _mismatches(shells: Mapping[str, Shell], pipelines: Mapping[str, Pipeline]) -> list[str]:
    faults = [
        f"shells.{owner}.shared.{other}: {name} has no shot noise to share. Give it a mean_count."
        for owner, shell in shells.items()
        for other, value in shell.shared.items()
        for name in (owner, other)
        if value and pipelines[name].survey.mean_count is None
    ]
    frames = {name: own.survey.frame for name, own in pipelines.items() if own.survey.frame}
    if len(set(frames.values())) > 1:
        listed = ", ".join(f"{name} is {frame}" for name, frame in frames.items())
        faults.append(f"shells: their maps are in different frames ({listed}). Choose one with sky.frame.")
    return faults


def _told_once(config: Config, texts: Mapping[str, list[str]]) -> list[str]:
    """What is said of every shell stands once; the rest names its shell."""
    own = {name: [in_users_keys(config, name, text) for text in said] for name, said in texts.items()}
    everywhere = [own.get(name, []) for name in config.shells or ()]
    told = [
        text
        if f"shells.{name}." in text or all(text in said for said in everywhere)
        else f"Shell {name}: {text}"
        for name in own
        for text in own[name]
    ]
    return list(dict.fromkeys(told))


def _gather(config: Config, records: Mapping[str, InputRecord], joint: InputRecord) -> None:
    joint.notes += _told_once(config, {name: own.notes for name, own in records.items()})
    joint.warnings += _told_once(config, {name: own.warnings for name, own in records.items()})
    for name, own in records.items():
        for key, content in own.hashes.items():
            written = in_users_keys(config, name, key)
            differs = any(other.hashes.get(key, content) != content for other in records.values())
            joint.hashes[f"{key} of shell {name}" if differs and written == key else written] = content
