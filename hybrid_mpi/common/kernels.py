"""Loops that numba compiles when they are first called, and keeps on disk for other ranks and later runs.

Each variant of a kernel has a cache folder to itself. In one folder, ranks that write at once can pair one
signature with another's code, and numba would overlook a change in a callee or in another module's constant.
"""

import hashlib
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, update_wrapper
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
timekeepers: list[Callable[[bool], None]] = []  # each is told whether the clock of a task should run


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Keep work that is done once, such as compiling, out of the time of the task that needs it."""
    for tell in timekeepers:
        tell(False)
    try:
        yield
    finally:
        for tell in timekeepers:
            tell(True)


def kernel(*, fastmath: bool | set[str] = False) -> Callable[[Function], Function]:
    """Like `numba.njit`, with NumPy's rules for division by zero. A kernel may call other kernels."""

    def decorate(function: Function) -> Function:
        return cast(Function, _CompiledLoop(function, fastmath))

    return decorate


class _CompiledLoop:
    def __init__(self, function: Callable[..., Any], fastmath: bool | set[str]) -> None:
        update_wrapper(self, function)
        self.function, self.fastmath = function, fastmath
        self._by_kind: dict[object, Any] = {}
        self._by_signature: dict[object, Any] = {}

    def __call__(self, *args: Any) -> Any:
        if (kind := _kind(args)) not in self._by_kind:
            with off_the_clock():
                import numba

                if (signature := tuple(map(numba.typeof, args))) not in self._by_signature:
                    self._by_signature[signature] = self._compiled(signature)
                self._by_kind[kind] = self._by_signature[signature]
        return self._by_kind[kind](*args)

    @cached_property
    def as_callee(self) -> Any:
        """Inside another kernel it becomes part of that kernel's code, and needs no cache of its own."""
        return self._jit()

    def _jit(self, signature: Any = None, *, cache: bool = False) -> Any:
        import numba

        return numba.njit(signature, error_model="numpy", fastmath=self.fastmath, cache=cache)(self.function)

    def _compiled(self, signature: tuple[Any, ...]) -> Any:
        import llvmlite.binding as llvm
        from numba import config, extending, typeof

        extending.typeof_impl.register(_CompiledLoop, lambda callee, _: typeof(callee.as_callee))
        settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
        processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        facts = repr((np.__version__, settings, processor, signature, *_meaning(self, set())))
        name = f"{self.function.__name__.strip('_')}-{hashlib.sha256(facts.encode()).hexdigest()[:32]}"
        for folder in _cache_folders(name):
            usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
            try:
                return self._jit(signature, cache=True)
            except Exception:  # a damaged file or a full disk; an error in the kernel recurs below
                shutil.rmtree(folder, ignore_errors=True)
                break
            finally:
                config.CACHE_DIR = usual  # type: ignore[attr-defined]
        return self._jit(signature)


def _kind(value: object) -> object:
    """What decides numba's type for a value. `numba.typeof` is too slow to ask at every call."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


def _cache_folders(name: str) -> Iterator[Path]:
    """A folder in the user's cache, and then one in the host's temporary folder, if they can be written."""
    with suppress(OSError, RuntimeError):  # the latter for a user who has no home
        home = Path(
            os.environ.get("HYBRID_MPI_CACHE")
            or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hybrid_mpi")
        )
        home.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(home, os.W_OK):
            yield home / name
    with suppress(OSError):
        local = Path(tempfile.gettempdir(), f"hybrid_mpi-{os.getuid()}")
        local.mkdir(0o700, exist_ok=True)
        found = local.lstat()
        # What is kept gets executed, and anyone can make a folder here.
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o022:
            yield local / name


def _meaning(value: object, seen: set[int]) -> Iterator[object]:
    """A kernel's bytecode, and all that numba freezes into it: its callees and the constants that they name.

    It is read from memory, since the file may have been edited since it was imported.
    """
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_argcount
        yield from _meaning(value.co_consts, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        yield len(value)
        for item in value:
            yield from _meaning(item, seen)
    elif isinstance(value, _CompiledLoop):
        function, fastmath = value.function, value.fastmath
        yield function.__module__, function.__qualname__
        if id(value) not in seen:
            seen.add(id(value))
            yield sorted(fastmath) if isinstance(fastmath, set) else fastmath
            enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
            named = tuple(_named(function.__globals__, sorted(_names(function.__code__))))
            yield from _meaning((function.__code__, function.__defaults__, enclosed, named), seen)
    else:
        yield repr(value)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _named(scope: dict[str, Any], names: list[str]) -> Iterator[object]:
    """The values of `names` in `scope` and in the modules there, but for libraries that have a version."""
    for value in (scope[name] for name in names if name in scope):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] in ("numpy", "numba", "math"):
            yield value.__name__
        else:
            members = {key: item for key, item in vars(value).items() if not isinstance(item, ModuleType)}
            yield from _named(members, names)


@kernel()
def warm_up() -> None:
    """Have numba set itself up now, as it does for half a second in the first kernel that a process calls."""
