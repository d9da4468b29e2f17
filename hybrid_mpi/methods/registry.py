"""The built-in methods. A module that sets `METHOD`, here or in a family, is offered under its own name."""

import importlib
import pkgutil
from functools import cache

from hybrid_mpi.methods.base import Method

_FAMILIES = ("", ".paper", ".peers", ".yardsticks")


def builtin_method(name: str) -> type[Method] | None:
    """The method of this name, importing no other."""
    module = _modules().get(name)
    return None if module is None else getattr(importlib.import_module(module), "METHOD", None)


def builtin_names() -> list[str]:
    return sorted(filter(builtin_method, _modules()))


@cache
def _modules() -> dict[str, str]:
    packages = (importlib.import_module(f"{__package__}{family}") for family in _FAMILIES)
    return {
        module.name: f"{package.__name__}.{module.name}"
        for package in packages
        for module in pkgutil.iter_modules(package.__path__)
    }
