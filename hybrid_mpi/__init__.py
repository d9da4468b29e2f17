"""Additive and multiplicative systematics in galaxy maps.

The names in `__all__` are the public API, and docs/api.md lists them. Everything else may change.
"""

import importlib
from typing import Any

__version__ = "1.0.0"

# Imported on first use, so that the command line starts quickly.
_PUBLIC = {
    "run": "workflows.library:run",
    "clean": "workflows.library:clean",
    "theory": "workflows.theory:theory",
    "figures": "report.figures:figures",
    "Results": "analysis:Results",
    "clean_map": "workflows.clean_map:clean_map",
    "Method": "methods.base:Method",
    "Correction": "methods.base:Correction",
    "Observation": "sky.observation:Observation",
    "Options": "common.settings:Frozen",
    "Quantity": "common.quantities:Quantity",
    "Flag": "common.quantities:Flag",
    "InputError": "common.errors:InputError",
    "RunError": "common.errors:RunError",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, _, attribute = _PUBLIC[name].partition(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)


def __dir__() -> list[str]:
    return sorted({*globals(), *_PUBLIC})
