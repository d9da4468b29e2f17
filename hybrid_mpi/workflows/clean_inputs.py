"""The first step of `clean`: it reads and checks every input before any map is cleaned."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hybrid_mpi.cleaning.fit import check_mean_count, observed_map
from hybrid_mpi.cleaning.surveys import ObservedShell, OutsideMap, Surveys
from hybrid_mpi.cleaning.template_structure import outside_correlations
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.for_cleaning import for_cleaning, mean_count_warnings, shell_configs, shells_to_clean
from hybrid_mpi.config.settings import Config, in_users_keys
from hybrid_mpi.config.shells import MAX_JOINT_SHELLS
from hybrid_mpi.files.maps.further import read_redshift_sums
from hybrid_mpi.products.galaxy_weights import check_catalogues
from hybrid_mpi.products.spectrum_files import sacc_name
from hybrid_mpi.sky.smooth_coherence import ObservedField
from hybrid_mpi.sky.spectra import LEAST_OVERLAP, Bandpowers, PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey.outside import load_outside
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.survey.shell_spectra import load_redshifts, load_sharing
from hybrid_mpi.workflows.loading import load_inputs

MAX_BANDPOWERS = 10_000  # their covariance takes 0.8 GB


def load(config: Config, *, weights_only: bool = False) -> Surveys:
    """Read the shells and what lies between them. Raises one InputError with the faults of all."""
    tables, record = shells_to_clean(config), InputRecord(warnings=mean_count_warnings(config))
    shells = _load_shells(config, shell_configs(config), weights_only and _binned_maps_suffice(config))
    joint = bool(tables) and config.clean.joint is not False
    if joint and (found := _obstacles(config, shells)):
        if config.shells or config.clean.tracers or config.clean.joint:
            raise InputError(*(f"{text} Or set clean.joint = false." for text in found))
        joint, record.warnings = False, record.warnings + found
    if joint and not weights_only:
        shells = _in_common_bands(config, shells, record)
    elif not joint and len(shells) > 1:
        record.warnings.append(
            "The shells are measured apart, so spectra.sacc holds no cross-spectra, and its covariance takes "
            "them to be independent. Fit them together only if they share neither galaxies nor structure."
        )

    faults: list[str] = []
    for at, shell in enumerate(shells):
        if tables and (given := tables[shell.name].redshift):
            read = partial(load_redshifts, given, f"shells.{shell.name}.redshift", record)
            shells[at] = replace(shell, redshifts=attempt(faults, read))
    if lacking := [name for name, table in tables.items() if table.redshift is None]:
        record.notes.append(
            f"In spectra.sacc, {', '.join(lacking)} will have no n(z), which Firecrown needs. Give each a "
            "redshift in its [shells.NAME] table."
        )
    shared = load_sharing(tables, record) if joint else {}
    outside = {
        name: own
        for name in config.clean.tracers or ()
        if (own := attempt(faults, partial(_load_outside, config, name, shells, record)))
    }
    if faults:
        raise InputError(*faults)
    tracers = config.clean.tracers or {}
    if tested := {
        name: own.field for name, own in outside.items() if tracers[name].test_templates is not False
    }:
        shells = [_without_structure(shell, tested) for shell in shells]
    return Surveys(
        config, shells, lone=not tables, joint=joint, record=record, outside=outside, shared=shared
    )


def _binned_maps_suffice(config: Config) -> bool:
    """Whether a large map's weights can be had without a transform of its own pixels."""
    own = for_cleaning(config)
    method = own.method_kinds()[config.clean.method][0]
    return method.bins_large_maps and not own.sky.fit_dipole and not config.clean.tracers


def _without_structure(shell: ObservedShell, outside: Mapping[str, ObservedField]) -> ObservedShell:
    """Smooth or leave out the templates that correlate with an outside map.

    That is done in the shell's config, so that forecast.toml describes the templates that were used.
    """
    found = outside_correlations(shell.survey, observed_map(shell.survey), outside)
    changed = {name: own for name, own in found.items() if own.action != "kept"}
    if len(changed) == len(found) and not any(own.fwhm for own in changed.values()):
        raise InputError(
            f"templates: every one of shell {shell.name} correlates with an outside map on all scales, so "
            "each would take real structure. Add another, or set test_templates = false in clean.tracers."
        )
    templates = dict(shell.config.templates)
    for name, own in changed.items():
        source = shell.record.sources[name]
        keys: dict[str, object] = (
            {"smooth": float(np.hypot(own.fwhm, source.smooth or 0))} if own.fwhm else {"use": False}
        )
        templates[name] = source.model_copy(update=keys | {"exclude": None, "prefix": None})
    if changed:
        keys = {"templates": templates, "spectra": shell.config.spectra.with_width(shell.band_width)}
        shell = replace(
            load_shell(shell.name, shell.config.model_copy(update=keys)), redshifts=shell.redshifts
        )
    shell.record.warnings.extend(own.warning(name) for name, own in found.items() if own.clear)
    return replace(shell, outside_correlations=found)


def load_shell(name: str, config: Config, for_weights: bool = False) -> ObservedShell:
    """Read one shell's inputs. `config` is the one that the shell would have alone."""
    pipeline, record = load_inputs(config, for_weights=for_weights)
    survey, sums = pipeline.survey, None
    check_mean_count(config.clean.mean_count, survey)
    if config.clean.expected_dipole:  # a direction without a frame is refused now, not after the forecast
        config.clean.expected_dipole.direction(survey.frame, "expected_dipole")
    if config.clean.redshift_fluctuations and config.sky.counts and survey.counts is not None:
        sums = read_redshift_sums(config.sky.counts, survey.footprint, survey.frame, survey.counts)
    return ObservedShell(name, pipeline, record, redshift_sums=sums if sums and sums[0].any() else None)


def _load_shells(config: Config, configs: Mapping[str, Config], for_weights: bool) -> list[ObservedShell]:
    shells, faults = [], []
    for name, own in configs.items():
        found: list[str] = []
        attempt(found, partial(check_catalogues, own.clean))
        if shell := attempt(found, partial(load_shell, name, own, for_weights)):
            shells.append(shell)
        faults += [_in_users_words(config, name, fault) for fault in found]
    if faults:
        raise InputError(*faults)
    return shells


def _in_users_words(config: Config, name: str, fault: str) -> str:
    if name in config.clean.shells:
        return f"clean.shells.{name}: {fault}"
    if name not in (config.shells or ()):
        return fault
    fault = in_users_keys(config, name, fault)
    return fault if f"shells.{name}." in fault else f"shells.{name}: {fault}"


def _in_common_bands(
    config: Config, shells: Sequence[ObservedShell], record: InputRecord
) -> list[ObservedShell]:
    """Pairs need one set of bands, so all shells take those of the smallest footprint."""
    width = max(shell.band_width for shell in shells)
    bands = {"spectra": config.spectra.with_width(width)}
    if any(shell.band_width < width for shell in shells):
        record.notes.append(f"All bands are {width} wide, as the smallest footprint needs.")
    return [
        shell if shell.band_width == width else load_shell(shell.name, shell.config.model_copy(update=bands))
        for shell in shells
    ]


def _obstacles(config: Config, shells: Sequence[ObservedShell]) -> list[str]:
    """What keeps these shells from being measured together."""
    pipelines = {shell.name: shell.pipeline for shell in shells}
    tracers, count = config.clean.tracers or {}, len(pipelines)
    bands = min(0 if own.survey.for_weights else len(own.bandpowers.edges) - 1 for own in pipelines.values())
    size = bands * count * (count + 1 + 2 * len(tracers)) // 2
    frames = {own.survey.frame for own in pipelines.values()} - {None}
    names = [*pipelines, *tracers]
    found = {
        f"{count} shells are more than the limit of {MAX_JOINT_SHELLS}; split them": count > MAX_JOINT_SHELLS,
        f"the pairs have {size:,} bandpowers, and the limit is {MAX_BANDPOWERS:,}; widen the bands "
        "or lower spectra.lmax": size > MAX_BANDPOWERS,
        "their maps are in different frames; make them in one": len(frames) > 1,
        "a name holds *, which joins the names of a pair; rename it": any("*" in name for name in names),
        "two of the shells and tracers have the same name; rename one": len({*map(sacc_name, names)})
        < len(names),
        "sky.mock_maps gives all one sky; give each [shells.NAME] table its own": config.sky.mock_maps
        and count > 1,
        "mock_maps hold no sky for clean.tracers; remove one of the two": tracers
        and any(own.own_skies for own in pipelines.values()),
    }
    return [f"The shells cannot be measured together: {text}." for text, holds in found.items() if holds]


def _load_outside(
    config: Config, name: str, shells: Sequence[ObservedShell], record: InputRecord
) -> OutsideMap:
    key, settings = f"clean.tracers.{name}", (config.clean.tracers or {})[name]
    surveys = [shell.survey for shell in shells]
    frame = next((survey.frame for survey in surveys if survey.frame), None)
    found, windowed = load_outside(
        settings, key, config.sky, frame, record, shells[0].pipeline.bandpowers.edges
    )
    own = found.footprint
    if all(
        len(np.intersect1d(own.pixels, x.footprint.pixels)) < LEAST_OVERLAP * min(own.size, x.footprint.size)
        for x in surveys
    ):
        raise InputError(
            f"{key}: its footprint barely overlaps any shell's. Check its mask, ordering and frame."
        )
    try:
        bands = config.spectra.with_width(shells[0].band_width).bands
        Bandpowers.chosen(PseudoSpectra(Transforms(own)).coupling(), config.lmax, bands)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return OutsideMap(found, settings.quantity, windowed)
