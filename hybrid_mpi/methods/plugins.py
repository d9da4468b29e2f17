"""Finds a method by name: built in, or named in the config's [plugins] table.

A module that sets `METHOD`, in this folder or in one of its families, is offered under its own name.
"""

import hashlib
import importlib
import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.machinery import SourceFileLoader
from types import ModuleType

from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Method
from hybrid_mpi.methods.sources import code_digest, on_disk, source_of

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


_PREFIX = "hybrid_mpi_plugin_"


def method_class(name: str, plugins: Mapping[str, str], key: str = "methods") -> type[Method]:
    """Find the class of a built-in method or a plug-in.

    `key` is the setting that names the method, for the message if there is none.
    """
    if name not in plugins:
        if found := builtin_method(name):
            return found
        raise InputError(f"{key}: there is no method {name!r}. {suggest(name, [*builtin_names(), *plugins])}")
    where, _, attribute = plugins[name].rpartition(":")
    try:
        module = _import_file(where) if where.endswith(".py") else importlib.import_module(where)
    except (Exception, SystemExit) as error:  # a script may parse arguments, and exit, as it is imported
        raise InputError(
            f"plugins.{name}: {where} cannot be imported: {type(error).__name__}: {error}. "
            "Check that it exists and that Python can import it."
        ) from error
    plugin = getattr(module, attribute, None)
    if not (isinstance(plugin, type) and issubclass(plugin, Method)) or inspect.isabstract(plugin):
        raise InputError(
            f"plugins.{name}: {where} has no class {attribute} that derives from hybrid_mpi.Method "
            "and defines clean()."
        )
    if not (isinstance(plugin.Options, type) and issubclass(plugin.Options, Frozen)):
        raise InputError(f"plugins.{name}: {attribute}.Options must derive from hybrid_mpi.Options.")
    return plugin


def plugin_sources(methods: Iterable[str], plugins: Mapping[str, str]) -> dict[str, str]:
    """The SHA-256 of the code of each of `methods` that is a plug-in."""
    return {name: code_digest(method_class(name, plugins)) for name in methods if name in plugins}


def forget_edited_plugins() -> None:
    """Between two runs in one process, so that the second gets the file as it is now."""
    for name, module in list(sys.modules.items()):
        if (
            name.startswith(_PREFIX)
            and module.__spec__
            and on_disk(module.__spec__) != source_of(module.__spec__)
        ):
            del sys.modules[name]


def _import_file(path: str) -> ModuleType:
    # Every rank must arrive at the same module name, or the pickled method will not load.
    name = _PREFIX + hashlib.sha256(path.encode()).hexdigest()[:12]
    if name not in sys.modules:
        loader = SourceFileLoader(name, path)
        spec = importlib.util.spec_from_file_location(name, path, loader=loader)
        assert spec is not None
        module = importlib.util.module_from_spec(spec)
        # From these very bytes: Python's own cache misses an edit that keeps the file's size and second.
        source = source_of(spec) or loader.get_data(path)  # which says why it cannot be read
        sys.modules[name] = module
        try:
            exec(loader.source_to_code(source, path), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
