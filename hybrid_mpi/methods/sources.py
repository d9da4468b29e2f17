"""The code that a plug-in's class rests on, so that an edit to it can be noticed."""

import ast
import hashlib
import inspect
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from types import CodeType

from hybrid_mpi.methods.base import Method

_NEVER = {"hybrid_mpi", "__main__", *sys.stdlib_module_names}
_INSTALLED = ("site-packages", "dist-packages", sysconfig.get_path("stdlib"))


def code_digest(plugin: type) -> str:
    """Hash the files that define a plug-in and its bases, and the user's modules that those import."""
    files: dict[str, bytes] = {}
    in_script = []
    for kind in plugin.__mro__:
        spec = getattr(sys.modules.get(kind.__module__), "__spec__", None)
        if kind.__module__ == "__main__" or spec is None:
            in_script.append(_class_code(kind))
        elif spec.name.partition(".")[0] not in _NEVER:
            _collect(spec, files, plugin)
    return hashlib.sha256(b"\0".join([*in_script, *files.values()])).hexdigest()


def source_of(spec: ModuleSpec) -> bytes:
    """Return a module's source as first seen: a loaded module runs that, whatever becomes of its file."""
    return vars(spec).setdefault("source_when_loaded", on_disk(spec))


def on_disk(spec: ModuleSpec) -> bytes:
    with suppress(OSError, AttributeError, TypeError):
        return spec.loader.get_data(spec.origin)  # type: ignore[union-attr]
    return b""


def _collect(spec: ModuleSpec, files: dict[str, bytes], plugin: type) -> None:
    if spec.name in files:
        return
    source = source_of(spec)
    if spec.name == plugin.__module__:
        source = _without_other_methods(source, plugin)
    files[spec.name] = source
    for name in _imported(source, spec.parent or ""):
        top, *inner = name.split(".")
        found = None if top in _NEVER else _find(top, None)
        if found and (top == spec.name.partition(".")[0] or not _is_installed(found)):
            while found:
                _collect(found, files, plugin)
                found = _find(f"{found.name}.{inner.pop(0)}", found) if inner else None


def _without_other_methods(source: bytes, plugin: type) -> bytes:
    """A file may hold several plug-ins. One that the rest of the file never names is no part of this one."""
    try:
        classes = [node for node in ast.parse(source).body if isinstance(node, ast.ClassDef)]
    except (SyntaxError, ValueError):
        return source
    scope, lines = vars(sys.modules[plugin.__module__]), source.splitlines()
    others = [
        node
        for node in classes
        if isinstance(kind := scope.get(node.name), type)
        and issubclass(kind, Method)
        and not issubclass(plugin, kind)
        and not node.decorator_list
    ]
    while True:
        ends = [0, *(line for node in others for line in (node.lineno - 1, node.end_lineno)), None]
        parts = (b"\n".join(lines[a:b]).strip(b"\n") for a, b in zip(ends[::2], ends[1::2], strict=True))
        rest = b"\n\n\n".join(filter(None, parts))
        unnamed = [node for node in others if not re.search(rb"\b%s\b" % node.name.encode(), rest)]
        if unnamed == others:
            return rest
        others = unnamed


def _imported(source: bytes, package: str) -> Iterator[str]:
    """Inside functions too. A name from a module is given as if it were a module."""
    with suppress(SyntaxError, ValueError):  # a compiled extension
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    module = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{module}.{alias.name}" for alias in node.names)


def _find(name: str, parent: ModuleSpec | None) -> ModuleSpec | None:
    """Find a module without importing anything."""
    with suppress(ImportError, ValueError, KeyError):
        if parent is None or name in sys.modules:
            return find_spec(name)
        return PathFinder.find_spec(name, list(parent.submodule_search_locations or ()))
    return None


def _is_installed(spec: ModuleSpec) -> bool:
    places = [spec.origin or "", *(spec.submodule_search_locations or ())]
    return any(folder in place for place in places for folder in _INSTALLED)


@cache
def _class_code(kind: type) -> bytes:
    """Describe a class's code alone, since the rest of a script or notebook is edited to extend a run."""
    with suppress(OSError, TypeError):
        return inspect.getsource(kind).encode()
    members = [(name, value) for name, value in vars(kind).items() if name[:2] != "__" or callable(value)]
    return repr([(name, _essence(value)) for name, value in members]).encode()


def _essence(value: object) -> object:
    """What is the same in every process that defines it alike."""
    code = getattr(inspect.unwrap(getattr(value, "fget", value)), "__code__", value)  # type: ignore[arg-type]
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, [_essence(each) for each in code.co_consts]
    if isinstance(value, tuple):
        return [_essence(each) for each in value]
    return value if isinstance(value, int | float | str | bytes) else None
