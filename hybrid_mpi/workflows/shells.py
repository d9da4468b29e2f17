"""From a config to one for each map that it asks to clean."""

from typing import Any

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.config.settings import Config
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
    table = for_cleaning(config).as_table()
    configs = {}
    for name, shell in table["clean"].pop("shells").items():
        sky = {key: shell.pop(key) for key in ("counts", "spectrum") if key in shell}
        templates = table["templates"] | shell.pop("templates")
        own = {"sky": table["sky"] | sky, "templates": templates, "clean": table["clean"] | shell}
        configs[name] = config_from_table(table | own)
    return configs


def for_cleaning(config: Config) -> Config:
    """`config` with the methods and the scenario of a forecast in place of its own."""
    if faults := _faults(config):
        raise InputError(*faults)
    table: dict[str, Any] = config.as_table()
    table.pop("redshift", None)
    methods = list(dict.fromkeys([UNCORRECTED, config.clean.method]))
    return config_from_table(table | {"methods": methods, "scenarios": {SCENARIO: {}}})


def _faults(config: Config) -> list[str]:
    clean, faults = config.clean, []
    try:
        if issubclass(method_class(clean.method, config.plugins), InformedMethod):
            faults.append(
                f"clean.method: {clean.method!r} must be told the true contamination, so it runs on mocks "
                "alone. Choose a blind method, such as 'adaptive'."
            )
    except InputError as error:
        faults += [fault.replace("methods:", "clean.method:", 1) for fault in error.args]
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
