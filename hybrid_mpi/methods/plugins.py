"""Finds a method by name, built in or in the config's [plugins] table, and tells a plug-in's code."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import SourceFileLoader
from types import CodeType, ModuleType

from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Method
from hybrid_mpi.methods.registry import builtin_method, builtin_names

_PREFIX = "hybrid_mpi_plugin_"
_NOT_A_PLUGINS = {"hybrid_mpi", *sys.stdlib_module_names}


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


def plugin_sources(methods: Iterable[str], plugins: Mapping[str, str]) -> dict[str, str]:
    """For each of `methods` that is a plug-in, the SHA-256 of its code and that of its own base classes."""
    sources = {}
    for name in (name for name in methods if name in plugins):
        kinds = method_class(name, plugins).__mro__
        own = [kind for kind in kinds if kind.__module__.partition(".")[0] not in _NOT_A_PLUGINS]
        sources[name] = hashlib.sha256(b"\0".join(map(_code_of, own))).hexdigest()
    return sources


def forget_edited_plugins() -> None:
    """Between two runs in one process, so that the second gets the file as it is now."""
    for name, module in list(sys.modules.items()):
        if name.startswith(_PREFIX) and _contents(module) != module.__source__:
            del sys.modules[name]


@cache  # a class goes on running the code that it had, whatever becomes of its file
def _code_of(kind: type) -> bytes:
    module = sys.modules.get(kind.__module__)
    if code := getattr(module, "__source__", None) or (kind.__module__ != "__main__" and _contents(module)):
        return code
    # In a script or a notebook only the class counts, since the rest is edited to extend the run.
    with suppress(OSError, TypeError):
        return inspect.getsource(kind).encode()
    return repr(
        [(name, _essence(value)) for name, value in vars(kind).items() if name[:2] != "__" or callable(value)]
    ).encode()


def _essence(value: object) -> object:
    """What is the same in every process that defines it alike."""
    code = getattr(inspect.unwrap(getattr(value, "fget", value)), "__code__", value)  # type: ignore[arg-type]
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, [_essence(each) for each in code.co_consts]
    if isinstance(value, tuple):
        return [_essence(each) for each in value]
    return value if isinstance(value, int | float | str | bytes) else None


def _contents(module: ModuleType | None) -> bytes | None:
    with suppress(OSError, AttributeError, TypeError):
        return module.__loader__.get_data(module.__file__)  # type: ignore[union-attr]
    return None


def _import_file(path: str) -> ModuleType:
    # Every rank must arrive at the same module name, or the pickled method will not load.
    name = _PREFIX + hashlib.sha256(path.encode()).hexdigest()[:12]
    if name not in sys.modules:
        loader = SourceFileLoader(name, path)
        spec = importlib.util.spec_from_file_location(name, path, loader=loader)
        assert spec is not None
        module = importlib.util.module_from_spec(spec)
        # From these very bytes: Python's own cache misses an edit that keeps the file's size and second.
        vars(module)["__source__"] = source = loader.get_data(path)
        sys.modules[name] = module
        try:
            exec(loader.source_to_code(source, path), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
