"""Arrays that the processes of a host hold once, in a file without a name that each of them maps.

MPI never sees this memory, so no network can keep it from a fork, and a new process can map it too.
"""

import mmap
import os
import pickle
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, finalize

import numpy as np

FOLDER = "/dev/shm"
_DESCRIPTORS: "WeakKeyDictionary[mmap.mmap, int]" = WeakKeyDictionary()  # of the files that are mapped here


class SharedSpan(NamedTuple):
    """Where an array lies in a shared file."""

    descriptor: int
    start: int
    size: int


def new_file() -> str | None:
    """An empty file, which the caller removes once the others have opened it. None if it cannot be made."""
    with suppress(OSError):
        descriptor, path = tempfile.mkstemp(prefix="hybrid_mpi-", dir=FOLDER)
        os.close(descriptor)
        return path
    return None


def mapped(descriptor: int, size: int) -> np.ndarray:
    """The file's bytes. It is closed, and its memory given back, when no array points into it any more."""
    memory = mmap.mmap(descriptor, size)
    _DESCRIPTORS[memory] = descriptor
    finalize(memory, os.close, descriptor)
    return np.frombuffer(memory, np.uint8)


def split(value: Any) -> tuple[bytes, list[np.ndarray]]:
    """The pickle of `value` without its arrays, and the bytes of those, which are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    skeleton = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return skeleton, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]


def joined(skeleton: bytes, parts: Sequence[np.ndarray]) -> Any:
    """The value that was `split`, with its arrays read-only."""
    return pickle.loads(skeleton, buffers=[part.data.toreadonly() for part in parts])


def span_of(part: np.ndarray) -> SharedSpan | None:
    """Find where some bytes lie in a shared file. None for bytes that are this process's own."""
    for memory, descriptor in _DESCRIPTORS.items():
        start = part.ctypes.data - np.frombuffer(memory, np.uint8).ctypes.data
        if 0 <= start <= len(memory) - part.size:
            return SharedSpan(descriptor, start, part.size)
    return None
