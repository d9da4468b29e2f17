"""What is kept on disk is made once, and no state of the disk gives wrong bytes or an error."""

import errno
import fcntl
import os
import signal
import tempfile

import pytest

from hybrid_mpi.common import kernels
from hybrid_mpi.common.kernels import kept
from tools.support.commands import finish, start_python

CONTENT = b"machine code" * 100


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("HYBRID_MPI_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def times_made(asks=2):
    made = []
    for _ in range(asks):
        assert kept("a.kernel", lambda: made.append(1) or CONTENT) == CONTENT
    return len(made)


def script(body):
    return start_python("-c", f"import os, time; from hybrid_mpi.common.kernels import kept\n{body}")


def test_of_processes_that_ask_at_once_one_makes_it():
    crowd = """
def make():
    os.write(1, b"made ")
    time.sleep(0.5)
    return b"code "
for _ in range(6):
    os.fork()
os.write(1, kept("a.kernel", make))
"""
    assert sorted(finish(script(crowd)).stdout.split()) == ["code"] * 64 + ["made"]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-1], lambda b: b[:500] + b"\0" + b[501:], lambda b: bytes(len(b))],
    ids=["empty", "truncated", "one byte", "zeros"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    assert times_made() == 1
    (folder / "a.kernel").write_bytes(damage((folder / "a.kernel").read_bytes()))
    assert times_made() == 1


def test_a_file_of_another_name_is_not_believed(folder):
    kept("b.kernel", lambda: b"other code")
    (folder / "b.kernel").rename(folder / "a.kernel")
    assert times_made() == 1


def test_a_process_killed_as_it_writes_leaves_neither_a_lock_nor_a_part(folder, monkeypatch):
    killed = "os.fsync = lambda _: os.kill(os.getpid(), 9); kept('a.kernel', lambda: b'half')"
    assert finish(script(killed)).returncode == -signal.SIGKILL
    monkeypatch.setattr(kernels.time, "sleep", lambda _: pytest.fail("it waited for the dead"))
    assert times_made() == 1


def test_a_holder_that_never_finishes_is_not_waited_for_for_ever(folder, monkeypatch):
    monkeypatch.setattr(kernels, "PATIENCE", 0.2)
    folder.mkdir()
    with (folder / "a.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert times_made() == 1


@pytest.mark.parametrize(
    ("module", "call", "code", "made"), [(fcntl, "flock", errno.ENOSYS, 1), (os, "fsync", errno.EDQUOT, 2)]
)
def test_a_disk_without_locks_or_without_room_is_no_error(folder, monkeypatch, module, call, code, made):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(module, call, refuse)
    assert times_made() == made
    assert not list(folder.glob("*.draft"))


def test_without_a_home_to_write_in_the_temporary_folder_serves_if_it_is_private(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # permissions would not stop root
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    monkeypatch.delenv("HYBRID_MPI_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert times_made() == 1
    (fallback,) = (tmp_path / "tmp").iterdir()
    fallback.chmod(0o777)
    assert times_made() == 2


def test_a_cache_that_cannot_be_written_is_still_read(folder):
    assert times_made() == 1
    (folder / "a.lock").unlink()
    (folder / "a.lock").mkdir()  # so that it cannot be opened
    assert times_made() == 0
