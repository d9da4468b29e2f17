"""Writes configs as a person would, and adapts a preset's text to a user's survey."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.config.load import config_from_table, load_config
from hybrid_mpi.config.presets import preset_text

_SKY_TABLE = re.compile(r"^\[sky\]\n(?:.+\n)*", re.MULTILINE)
_GRID_TEMPLATES = re.compile(r"^templates = (\[+).*$", re.MULTILINE)


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_pair(key: str, value: Any) -> str:
    return f"{toml_key(key)} = {toml_value(value)}"


def toml_value(value: Any) -> str:
    """Write a value as TOML, which spells everything but tables as JSON does."""
    if isinstance(value, dict):
        return "{ " + ", ".join(toml_pair(*entry) for entry in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def adapt_preset(name: str, survey: str | None, inject: Sequence[str] | None) -> str:
    """Move a preset to the [sky] and [templates] of the config `survey`, and contaminate with `inject`."""
    text = preset_text(name)
    if not _GRID_TEMPLATES.search(text):
        raise InputError(f"--survey and --inject need one of the paper-… presets; edit {name!r} by hand.")
    if inject:
        names = toml_value(list(dict.fromkeys(inject)))
        text = _GRID_TEMPLATES.sub(
            lambda old: f"templates = {names if old[1] == '[' else f'[{names}]'}", text
        )
    if survey:
        own = load_config(survey).model_dump(mode="json", exclude_defaults=True, exclude_none=True)
        sky = tomllib.loads(text)["sky"] | own.get("sky", {})
        tables = [
            _table("sky", sky),
            *([_table("templates", own["templates"])] if "templates" in own else []),
        ]
        text = _SKY_TABLE.sub(lambda _: "\n".join(tables), text)
    _check_names(text)
    return re.sub(r"(?m)^# On your own survey.*\n", "", text)


def _check_names(text: str) -> None:
    """Refuse unknown templates. Those of the built-in survey, or of a set, are checked as they are read."""
    config = config_from_table(tomllib.loads(text))
    if any(source.may_be_set for source in config.templates.values()):
        return
    used = dict.fromkeys(name for s in config.scenarios.values() for name in (*s.epsilon, *s.beta))
    unknown = [name for name in used if config.templates and name not in config.templates]
    if unknown:
        raise InputError(
            f"The survey has no template {unknown[0]!r}. Name those to contaminate with after --inject. "
            + suggest(unknown[0], config.templates)
        )


def _table(name: str, entries: Mapping[str, Any]) -> str:
    return "".join([f"[{name}]\n", *(f"{toml_pair(*entry)}\n" for entry in entries.items())])
