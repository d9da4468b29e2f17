"""From a config with [shells] to a plain one for each, and from a plain one's keys back to the user's."""

import re

from hybrid_mpi.config.settings import Config, SkySettings
from hybrid_mpi.config.shells import Shell

SKY_KEYS = tuple(key for key in Shell.model_fields if key in SkySettings.model_fields)


def shell_config(config: Config, name: str) -> Config:
    shell = (config.shells or {})[name]
    sky = {key: value for key in SKY_KEYS if (value := getattr(shell, key)) is not None}
    own = {
        "sky": config.sky.model_copy(update=sky),
        "templates": config.templates | shell.templates,
        "scenarios": {label: scenario.in_shell(name) for label, scenario in config.scenarios.items()},
    }
    return config.model_copy(update=own | {"shells": None, "cosmology": None})


def in_users_keys(config: Config, name: str, text: str) -> str:
    """`text`, which speaks of `shell_config(config, name)`, with the keys that the user wrote."""
    shell = (config.shells or {})[name]
    keys = {f"sky.{key}": f"shells.{name}.{key}" for key in SKY_KEYS if getattr(shell, key) is not None}
    keys |= {f"templates.{key}": f"shells.{name}.templates.{key}" for key in shell.templates}
    for label, scenario in config.scenarios.items():
        if own := (scenario.shells or {}).get(name):
            stem = f"scenarios.{label}"
            keys |= {f"{stem}.{key}": f"{stem}.shells.{name}.{key}" for key in own.model_fields_set}
    if not keys:
        return text
    return re.sub(rf"(?<![\w.])({'|'.join(map(re.escape, keys))})(?!\w)", lambda found: keys[found[0]], text)
