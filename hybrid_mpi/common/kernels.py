"""Loops that numba compiles when they are first called, once for all ranks and all later runs."""

import fcntl
import hashlib
import os
import pickle
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial, update_wrapper
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from hybrid_mpi.common.safe_writing import replacing

timekeepers: list[Callable[[bool], None]] = []  # each is told whether the clock should run


@contextmanager
def off_the_clock() -> Iterator[None]:
    for tell in timekeepers:
        tell(False)
    try:
        yield
    finally:
        for tell in timekeepers:
            tell(True)


Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(*, fastmath: bool | set[str] = False) -> Callable[[Function], Function]:
    """Like `numba.njit`, with NumPy's rules for division by zero. A kernel may call other kernels."""

    def decorate(function: Function) -> Function:
        return cast(Function, _Kernel(function, fastmath))

    return decorate


class _Kernel:
    def __init__(self, function: Callable[..., Any], fastmath: bool | set[str]) -> None:
        update_wrapper(self, function)
        self.function, self.fastmath = function, fastmath

    def __call__(self, *args: Any) -> Any:
        return self._entry(*args)

    @cached_property
    @off_the_clock()
    def _entry(self) -> Any:
        dispatcher = self._jit()
        if dispatcher is not self.function:  # as it is under NUMBA_DISABLE_JIT
            dispatcher.compile = partial(self._provide, dispatcher)  # numba calls it for each new signature
        return dispatcher

    @cached_property
    def _callee(self) -> Any:
        return self._jit()

    @property
    def _numba_type_(self) -> Any:
        """What numba takes this for when another kernel calls it. It becomes part of that kernel's code."""
        return self._callee._numba_type_

    def _jit(self) -> Any:
        import numba

        return numba.njit(error_model="numpy", fastmath=self.fastmath)(self.function)

    @off_the_clock()
    def _provide(self, dispatcher: Any, signature: tuple[Any, ...]) -> Any:
        from numba.core import compiler, compiler_lock, serialize

        compile_here = partial(type(dispatcher).compile, dispatcher, signature)

        def make() -> bytes:
            compile_here()
            result = dispatcher.overloads[signature]
            if result.library.has_dynamic_globals:  # addresses in this process
                return b""
            return serialize.dumps(result._reduce())

        # These parts of numba are not public. Should they change, only the time to compile is lost.
        with suppress(AttributeError, TypeError, ValueError), compiler_lock.global_compiler_lock:
            facts = (*_toolchain(dispatcher), signature, *_meaning(self, set()))
            key = hashlib.sha256(repr(facts).encode()).hexdigest()[:32]
            code = kept(f"{self.function.__name__.strip('_')}-{key}.kernel", make)
            if code and signature not in dispatcher.overloads:
                dispatcher.targetctx.refresh()
                loaded = compiler.CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(code))
                dispatcher.add_overload(loaded)
        return compile_here()


def _toolchain(dispatcher: Any) -> Iterator[object]:
    """All but the source that decides the machine code, with the processor's model and features."""
    import llvmlite
    import numba

    yield sys.version, np.__version__, numba.__version__, llvmlite.__version__
    yield dispatcher.targetctx.codegen().magic_tuple(), getattr(numba.config, "USING_SVML", None)
    yield sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))


def _meaning(value: object, seen: set[int]) -> Iterator[object]:
    """A kernel's bytecode, and all that numba freezes into it: its callees and the constants that they name.

    It is read from memory, since the file may have been edited since it was imported.
    """
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_argcount
        for constant in value.co_consts:
            yield from _meaning(constant, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        yield len(value)
        for item in value:
            yield from _meaning(item, seen)
    elif isinstance(value, _Kernel):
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
    return set(code.co_names).union(
        *(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    )


def _named(scope: dict[str, Any], names: list[str]) -> Iterator[object]:
    for value in (scope[name] for name in names if name in scope):
        if not isinstance(value, ModuleType):
            yield value
            continue
        yield value.__name__
        if value.__name__.partition(".")[0] not in (
            "numpy",
            "numba",
            "math",
        ):  # their versions speak for them
            members = {key: item for key, item in vars(value).items() if not isinstance(item, ModuleType)}
            yield from _named(members, names)


PATIENCE = 30.0  # seconds to wait for another process's work; it may have been suspended
_SEAL = hashlib.sha256().digest_size


def kept(name: str, make: Callable[[], bytes]) -> bytes:
    """What is kept under `name`, or else what `make` returns. Of processes that ask at once, one makes it."""
    for folder in _folders():
        path = folder / name
        if (content := _read(path)) is not None:
            return content
        with ExitStack() as stack:
            try:
                lock = stack.enter_context(path.with_suffix(".lock").open("ab"))
            except OSError:
                continue
            if (content := _await_turn(path, lock.fileno())) is None:
                content = make()
                if _read(path) is None:
                    with suppress(OSError), replacing(path) as draft:
                        draft.write_bytes(_seal(path, content) + content)
            return content
    return make()


def _folders() -> Iterator[Path]:
    """The user's cache, and then one in the node's temporary folder."""
    with suppress(OSError, RuntimeError):  # the latter for a user who has no home
        folder = Path(
            os.environ.get("HYBRID_MPI_CACHE")
            or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hybrid_mpi")
        )
        folder.mkdir(0o700, parents=True, exist_ok=True)
        yield folder
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"hybrid_mpi-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        # What is kept gets executed, and anyone can make a folder here.
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o022:
            yield folder


def _await_turn(path: Path, lock: int) -> bytes | None:
    """What another process has made meanwhile; None once it falls to this one."""
    deadline, pause = time.monotonic() + PATIENCE, 0.05
    while time.monotonic() < deadline:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except BlockingIOError:
            time.sleep(pause := min(1.3 * pause, 0.5))
        except OSError:  # a file system without locks
            break
        if (content := _read(path)) is not None:  # so a thousand readers need not queue for the lock
            return content
    return _read(path)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[_SEAL:] if stored[:_SEAL] == _seal(path, stored[_SEAL:]) else None
