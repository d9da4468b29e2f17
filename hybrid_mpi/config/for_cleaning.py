"""From a config to one for each map that it asks to clean."""

from functools import partial

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.load import with_methods
from hybrid_mpi.config.sample import Sample
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.config.settings import Config, TrendSettings
from hybrid_mpi.methods.base import InformedMethod
from hybrid_mpi.methods.plugins import method_class

SCENARIO = "fitted"
UNCORRECTED = "none"
MIN_MOCKS = 20


def shell_configs(config: Config) -> dict[str, Config]:
    """By shell name, or under "" without shells. Each can be run, as a forecast with nothing injected."""
    if not config.clean.shells:
        if config.sky.counts is None:
            raise InputError(
                "sky.counts: there is no map to clean. Give one, or a [clean.shells.NAME] table for each; "
                "`hybrid-mpi maps` makes them from a catalogue."
            )
        return {"": for_cleaning(config)}
    shared, configs = for_cleaning(config), {}
    for name, shell in config.clean.shells.items():
        sky = {"counts": shell.counts, "spectrum": shell.spectrum or config.sky.spectrum}
        sample = {key: value for key in Sample.model_fields if (value := getattr(shell, key)) is not None}
        own = {
            "sky": config.sky.model_copy(update=sky),
            "templates": config.templates | shell.templates,
            "clean": config.clean.model_copy(update=sample | {"shells": {}}),
        }
        configs[name] = shared.model_copy(update=own)
    return configs


def for_cleaning(config: Config) -> Config:
    """`config` with the methods, the scenario and the measurements of a forecast in place of its own."""
    if faults := _faults(config):
        raise InputError(*faults)
    trends = TrendSettings(bins=config.clean.trend_bins)
    forecast = config.model_copy(
        update={"redshift": None, "trends": trends, "scenarios": {SCENARIO: Scenario()}}
    )
    return with_methods(forecast, [UNCORRECTED, config.clean.method, *config.clean.compare])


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
    needed = max(MIN_MOCKS, 2 * clean.trend_bins)
    for key, count in (("mocks", config.mocks), ("hybrid.null_mocks", config.hybrid.null_mocks)):
        if count < needed:
            faults.append(
                f"{key}: {count} mocks are too few for error bars and for null tests in "
                f"{clean.trend_bins} bins. Ask for at least {needed}."
            )
    if config.sky.full_sky:
        faults.append("sky.full_sky: an observed map is cleaned on its own footprint. Remove this key.")
    return faults
