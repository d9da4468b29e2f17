"""Reads a TOML file or a preset into a Config, reporting every fault at once."""

import os
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.common.text import decode_text
from hybrid_mpi.config.presets import preset_names, preset_text
from hybrid_mpi.config.settings import MAX_SCENARIOS, Config
from hybrid_mpi.config.shells import CMB_LENSING, naming_faults
from hybrid_mpi.methods.plugins import builtin_method, builtin_names, method_class

MAX_CONFIG_BYTES = 4 * 2**20
_KEYS = frozenset(Config.model_fields) - {"method_options"}


ConfigSource = str | os.PathLike[str] | Mapping[str, Any]
MAX_FAULTS = 100


def load_config(source: ConfigSource, **overrides: Any) -> Config:
    """The config in a TOML file, a preset or a dict of tables. `overrides` replace top-level keys."""
    overrides = {key: value for key, value in overrides.items() if value is not None}
    if isinstance(source, Mapping):
        return config_from_table({**source, **overrides})
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"config: give a path, a preset's name or a dict of tables, not {source!r:.60}.")
    path = Path(source)
    if str(source) in preset_names() and not path.is_file():
        text, folder = preset_text(str(source)), Path.cwd()
    else:
        text, folder = _read_text(path), path.absolute().parent
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid TOML: {error}.{_toml_hint(text, error)}") from None
    if not table:
        raise InputError(f"{source} sets nothing. `hybrid-mpi init` prints a config to start from.")
    try:
        return config_from_table(table | overrides, folder)
    except InputError as error:
        raise InputError(*(f"{source}: {fault}" for fault in error.args)) from None


def config_from_table(table: Mapping[str, Any], folder: Path | None = None) -> Config:
    """The config that `table`, shaped like the TOML file, describes. Paths are relative to `folder`."""
    plugins = table["plugins"] if isinstance(table.get("plugins"), dict) else {}
    tables = {
        key: value
        for key, value in table.items()
        if key not in _KEYS and (key in plugins or builtin_method(key))
    }
    rest = {key: value for key, value in table.items() if key not in tables}
    if "method_options" in rest:
        raise InputError("method_options: unknown key. Name the table after its method.")
    context = {"folder": folder or Path.cwd()}
    try:
        config = Config.model_validate(rest, context=context)
    except ValidationError as error:
        faults = describe(error, Config, more_keys=builtin_names())
        # The methods' faults are reported too, if the keys that name the methods are sound.
        with suppress(ValidationError):
            naming = {key: rest[key] for key in ("methods", "plugins") if key in rest}
            _method_options(Config.model_validate(naming, context=context), tables, faults)
        raise InputError(*faults) from None

    faults = _shell_faults(config)
    options = _method_options(config, tables, faults)
    scenarios = _expand_grids(config, faults)
    if faults:
        raise InputError(*faults)
    # Configs with an [adaptive] table were written when that was the default method, and still get it.
    clean = config.clean.with_default_method("adaptive") if "adaptive" in tables else config.clean
    return config.model_copy(
        update={"method_options": options, "scenarios": scenarios, "grids": {}, "clean": clean}
    )


def with_methods(config: Config, methods: Sequence[str]) -> Config:
    """`config` with other methods, whose options are then spelt out like those of its own."""
    faults: list[str] = []
    changed = config.model_copy(update={"methods": tuple(dict.fromkeys(methods))})
    options = _method_options(changed, config.method_options, faults)
    if faults:
        raise InputError(*faults)
    return changed.model_copy(update={"method_options": options})


def _method_options(
    config: Config, tables: Mapping[str, Any], faults: list[str]
) -> dict[str, dict[str, Any]]:
    faults.extend(
        f"plugins.{name}: this name is taken by hybrid_mpi; choose another."
        for name in config.plugins
        if name in _KEYS or builtin_method(name)
    )
    options = {}
    for name in dict.fromkeys([*config.methods, *tables]):
        try:
            model = method_class(name, config.plugins).Options
            if name not in _KEYS:  # else its table is a part of Config
                options[name] = model.model_validate(tables.get(name, {})).model_dump(
                    mode="json", exclude_none=True
                )
        except ValidationError as error:
            faults.extend(describe(error, model, prefix=f"{name}."))
        except InputError as error:
            faults.extend(error.args)
    return {name: values for name, values in options.items() if values}


def _shell_faults(config: Config) -> list[str]:
    shells = config.shells or {}
    faults = list(naming_faults(shells))
    faults += [
        f"scenarios.{label}.shells.{name}: there is no such shell. "
        + (suggest(name, shells) if shells else f"Add [shells.{name}].")
        for label, scenario in config.scenarios.items()
        for name in scenario.shells or ()
        if name not in shells
    ]
    if config.cosmology and not any(shell.redshift for shell in shells.values()):
        faults.append("cosmology: has no effect until a [shells.NAME] table has a redshift.")
    elif config.cosmology and config.cosmology.f_nl:
        faults += [
            f"cosmology.f_nl: enters only spectra from theory. Give shells.{name} a bias, and no spectrum, "
            "cross or mock_maps."
            for name, shell in shells.items()
            if not shell.bias or shell.spectrum or shell.cross or shell.mock_maps
        ]
    predicted = shells and all(shell.bias and not shell.mock_maps for shell in shells.values())
    if config.cmb_lensing and (not predicted or CMB_LENSING in shells):
        faults.append(
            "cmb_lensing: needs shells that all have a redshift and a bias, no mock_maps, and another name. "
            "An observed map belongs in [clean.tracers.NAME]."
        )
    own_skies = {shell.mock_maps is not None for shell in shells.values()}
    if len(own_skies) > 1 or (shells and config.sky.mock_maps):
        faults.append(
            "mock_maps: give every [shells.NAME] table its own, or none, and leave it out of [sky]."
        )
    return faults


def _expand_grids(config: Config, faults: list[str]) -> dict[str, Any]:
    grids = config.grids.values()
    total = len(config.scenarios) + sum(len(g.templates) * len(g.amplitudes) * len(g.kinds) for g in grids)
    if total > MAX_SCENARIOS:
        faults.append(f"{total} scenarios are more than the limit of {MAX_SCENARIOS}; split the run.")
        return {}
    named = [
        *config.scenarios.items(),
        *(item for p, grid in config.grids.items() for item in grid.scenarios(p)),
    ]
    for name, count in Counter(name for name, _ in named).items():
        if count > 1:
            faults.append(f"grids: the scenario {name!r} is defined {count} times; remove the repeat.")
        elif len(name) > 200:
            faults.append(f"grids: the name {name[:40]!r}… is over 200 characters; write it as a scenario.")
    return dict(named)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except FileNotFoundError:
        hint = "" if path.suffix else f" Nor is it a preset. {suggest(path.name, preset_names())}"
        raise InputError(f"The config file {path} does not exist.{hint}") from None
    except OSError as error:
        raise InputError(f"The config file {path} cannot be read: {error.strerror}.") from None
    if len(raw) > MAX_CONFIG_BYTES:
        raise InputError(
            f"{path} is over the {MAX_CONFIG_BYTES >> 20} MiB limit for a config; is it a data file?"
        )
    try:
        return "".join(decode_text([raw]))
    except InputError:
        raise InputError(f"{path} is not a text file; a config is TOML, saved as UTF-8.") from None


def _toml_hint(text: str, error: Exception) -> str:
    if any(mark in text for mark in "“”‘’"):
        return ' Use straight quotes ("), not typographic ones.'
    if "\u00a0" in text:
        return " It holds no-break spaces, as text copied from a web page does; retype them."
    if "Unescaped" in str(error) or "hex value" in str(error):
        return " Write paths with / or in single quotes."
    if not text.isascii():
        return " Names with spaces or accents need quotes."
    return ""


def describe(
    error: ValidationError, model: type[BaseModel], *, prefix: str = "", more_keys: Iterable[str] = ()
) -> list[str]:
    """One fault a bad key, after `prefix`. `more_keys` are valid at the top level too."""
    faults: dict[str, str] = {}
    items = error.errors()
    for item in items[:MAX_FAULTS]:
        # A union reports once per member, and adds the member's type to the location.
        parts = [str(part) for part in item["loc"] if not _is_type_label(part)]
        if len(parts) > 2 and item["type"] != "extra_forbidden" and parts[-1] in ("str", "int", "float"):
            parts.pop()
        key = prefix + ".".join(parts) if parts else prefix.rstrip(".-")
        if item["type"] == "extra_forbidden":
            valid = [*_keys_at(model, parts[:-1]), *(more_keys if len(parts) == 1 else ())]
            text = "unknown key. " + (suggest(parts[-1], valid) if valid else "This table takes none.")
        elif item["type"] == "value_error":
            text = item["msg"].removeprefix("Value error, ") + "."
        elif item["type"] == "missing":
            text = "is missing; add it."
        elif item["type"] in ("model_type", "dict_type"):
            text = f"should be a table, not {item['input']!r:.60}."
        elif item["type"] == "path_type":
            text = f"should be a path in quotes, not {item['input']!r:.60}."
        elif item["type"] == "tuple_type":
            text = f"should be a list in square brackets, not {item['input']!r:.60}."
        else:
            text = f"{item['msg'].removeprefix('Input ')}, not {item['input']!r:.60}."
        faults.setdefault(key, f"{key}: {text}" if key else text)
    return [*faults.values(), *(["There are more faults."] if len(items) > MAX_FAULTS else [])]


def _is_type_label(part: int | str) -> bool:
    return isinstance(part, str) and part.startswith(
        ("[key]", "function-", "constrained-", "literal[", "tuple[")
    )


def _keys_at(model: type[BaseModel], parts: list[str]) -> list[str]:
    remaining, models = iter(parts), [model]
    for part in remaining:
        annotation = next(own.model_fields[part].annotation for own in models if part in own.model_fields)
        if dict in map(get_origin, (annotation, *get_args(annotation))):
            next(remaining, None)  # the user's name for the entry
        models = list(_models_in(annotation)) or models
    return [name for own in models for name, field in own.model_fields.items() if not field.exclude]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if get_args(annotation):
        for argument in get_args(annotation):
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
