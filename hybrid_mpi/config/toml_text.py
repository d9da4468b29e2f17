"""TOML as a person writes it: one entry a line, with its table inline."""

import json
import re
from typing import Any


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_pair(key: str, value: Any) -> str:
    return f"{toml_key(key)} = {toml_value(value)}"


def toml_value(value: Any) -> str:
    """JSON and TOML spell all but tables alike."""
    if isinstance(value, dict):
        return "{ " + ", ".join(toml_pair(*entry) for entry in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
