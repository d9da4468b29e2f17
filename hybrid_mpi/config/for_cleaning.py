"""From a config to one for each map that it asks to clean."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.shell_names import LONE_SHELL
from hybrid_mpi.config.clean import folder_faults
from hybrid_mpi.config.load import with_methods
from hybrid_mpi.config.scenarios import Scenario, ScenarioKeys
from hybrid_mpi.config.settings import SKY_KEYS, Config, SkySettings, TrendSettings, shell_config
from hybrid_mpi.config.shells import Sample, Shell
from hybrid_mpi.methods.base import InformedMethod
from hybrid_mpi.methods.plugins import method_class

SCENARIO = "fitted"
UNCORRECTED = "none"
MIN_MOCKS = 20


def shells_to_clean(config: Config) -> dict[str, Shell]:
    """Return the shells that have counts. A [clean.shells.NAME] table overrules a [shells.NAME] one."""
    shells = {
        name: shell.model_copy(
            update={"mean_count": shell.known_mean, "external_mean_count": None, "mock_mean_count": None}
        )
        for name, shell in (config.shells or {}).items()
    }
    for name, own in config.clean.shells.items():
        given = {key: getattr(own, key) for key in own.model_fields_set}
        shells[name] = shells.get(name, Shell()).model_copy(update=given)
    names = [name for name, shell in shells.items() if shell.counts]
    return {
        name: shells[name].model_copy(
            update={"shared": {x: r for x, r in shells[name].shared.items() if x in names}}
        )
        for name in names
    }


def mean_count_warnings(config: Config) -> list[str]:
    """Warn of each shell whose `mean_count` scales its spectra, though it may be meant for `run` alone."""
    overruled = {name for name, own in config.clean.shells.items() if own.mean_count}
    return [
        f"shells.{name}.mean_count is taken for an exact external n̄, which scales every spectrum. Rename it "
        "external_mean_count if that is meant, or mock_mean_count if it is the shot noise of `run`'s mocks."
        for name, cleaned in shells_to_clean(config).items()
        if cleaned.mean_count and not cleaned.mean_count_error and name not in overruled
        if not (config.shells or {})[name].external_mean_count
    ]


def shell_configs(config: Config) -> dict[str, Config]:
    """Return each shell's config by its name. Each can be run, as a forecast with nothing injected."""
    shells = shells_to_clean(config)
    if faults := _shell_faults(config, shells):
        raise InputError(*faults)
    shared, configs = for_cleaning(config), {}
    for name, shell in shells.items():
        # Here a shell's mean_count is an external n̄, and the mocks take the shot noise of its map.
        alone = shell_config(
            shared.model_copy(update={"shells": {name: shell.model_copy(update={"mean_count": None})}}), name
        )
        sample = {key: value for key in Sample.model_fields if (value := getattr(shell, key)) is not None}
        own = config.clean.model_copy(update=sample | {"shells": {}, "tracers": None})
        configs[name] = alone.model_copy(update={"clean": own})
    return configs or {LONE_SHELL: shared}


def _shell_faults(config: Config, shells: Mapping[str, Shell]) -> list[str]:
    clean, faults = config.clean, [f"shells: {fault}." for fault in folder_faults(shells)]
    if not shells and config.sky.counts is None:
        faults.append(
            "sky.counts: there is no map to clean. Give one, or counts in a [shells.NAME] table for each; "
            "`hybrid-mpi maps` makes them from a catalogue."
        )
    if (shells or config.sky.counts) and not clean.shells:
        faults += [
            f"shells.{name}: has no counts to clean. Give them, or remove the table."
            for name in config.shells or ()
            if name not in shells
        ]
    if shells and clean.mean_count is not None:
        faults.append("clean.mean_count: with shells, it belongs in each [shells.NAME] table.")
    if clean.tracers and (not shells or clean.joint is False):
        fix = "Remove clean.joint" if shells else "Move sky.counts to a [shells.NAME] table"
        faults.append(f"clean.tracers: are crossed with shells that are measured together. {fix}.")
    return faults


def joint_config(
    config: Config,
    forecasts: Mapping[str, Config],
    cross: Mapping[tuple[str, str], Any],
    shared: Mapping[tuple[str, str], float],
    band_width: int,
) -> Config:
    """The `forecasts` of the shells of `config` as one ensemble, with these `cross`-spectra as arrays."""
    shells, scenarios = {}, {}
    for name, own in forecasts.items():
        sky, scenario = own.sky, own.scenarios[SCENARIO]
        shells[name] = Shell(
            **{key: getattr(sky, key) for key in SKY_KEYS},
            templates={key: x for key, x in own.templates.items() if x != config.templates.get(key)},
            cross={a: spectrum for (a, b), spectrum in cross.items() if b == name},
            shared={a: min(float(value), 1.0) for (a, b), value in shared.items() if b == name},
        )
        scenarios[name] = ScenarioKeys(**{key: getattr(scenario, key) for key in scenario.model_fields_set})
    joint = {
        "shells": shells,
        "scenarios": {SCENARIO: Scenario(shells=scenarios)},
        "sky": _sky(config).model_copy(update=dict.fromkeys(SKY_KEYS)),
        "spectra": config.spectra.with_width(band_width),
    }
    return for_cleaning(config).model_copy(update=joint)


def for_cleaning(config: Config) -> Config:
    """`config` with the methods, the scenario and the measurements of a forecast in place of its own."""
    if faults := _faults(config):
        raise InputError(*faults)
    trends = TrendSettings(bins=config.clean.trend_bins)
    forecast = config.model_copy(
        update={
            "sky": _sky(config),
            "redshift": None,
            "shells": None,
            "cosmology": None,
            "cmb_lensing": None,
            "trends": trends,
            "scenarios": {SCENARIO: Scenario()},
        }
    )
    return with_methods(forecast, [UNCORRECTED, config.clean.method, *config.clean.compare])


def _sky(config: Config) -> SkySettings:
    """[sky] carries `clean.dipole`, because the config of a forecast has no [clean] table."""
    wanted = config.sky.fit_dipole if config.clean.dipole is None else config.clean.dipole
    return config.sky.model_copy(update={"fit_dipole": wanted or None})


def _faults(config: Config) -> list[str]:
    clean = config.clean
    faults: list[str] = []
    for key, name in (("clean.method", clean.method), *(("clean.compare", name) for name in clean.compare)):
        kind = attempt(faults, partial(method_class, name, config.plugins, key))
        if kind and issubclass(kind, InformedMethod):
            faults.append(
                f"{key}: {name!r} must be told the true contamination, so it runs on mocks alone. "
                "Choose a blind method, such as 'flexible'."
            )
    if clean.compare_in_covariance and not set(clean.compare) - {clean.method}:
        faults.append("clean.compare_in_covariance: needs another method. Give --compare or clean.compare.")
    needed = max(MIN_MOCKS, 2 * clean.trend_bins)
    for key, count in (("mocks", config.mocks), ("hybrid.null_mocks", config.hybrid.null_mocks)):
        if count < needed:
            faults.append(
                f"{key}: {count} mocks are too few for error bars and for null tests in "
                f"{clean.trend_bins} bins. Ask for at least {needed}."
            )
    samples = [clean, *clean.shells.values(), *(config.shells or {}).values()]
    if any(sample.expected_dipole for sample in samples) and not _sky(config).fit_dipole:
        faults.append("expected_dipole: no dipole is fitted. Set clean.dipole = true, or remove this key.")
    if config.sky.full_sky:
        faults.append("sky.full_sky: an observed map is cleaned on its own footprint. Remove this key.")
    return faults
