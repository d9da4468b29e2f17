"""Finds a method by name: built in, or named in the config's [plugins] table."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Mapping
from types import ModuleType

from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Method
from hybrid_mpi.methods.registry import builtin_method, builtin_names


def method_class(name: str, plugins: Mapping[str, str], key: str = "methods") -> type[Method]:
    """`key` is the setting that names the method, for the message if there is none."""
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


def _import_file(path: str) -> ModuleType:
    # Every rank must arrive at the same module name, or the pickled method will not load.
    name = "hybrid_mpi_plugin_" + hashlib.sha256(path.encode()).hexdigest()[:12]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
