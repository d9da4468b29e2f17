"""Runs many commands in one process, which saves each its imports and keeps MPI out of pytest's own.

Python's sockets are blocked and their use recorded, and the machine may be made small.
"""

import contextlib
import io
import json
import os
import resource
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from types import SimpleNamespace

from hybrid_mpi.cli import main

NETWORK_EVENTS = ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto")
PROBE = "probe the network"


def run_batch(commands, *, memory_cap=None, free_disk=None):
    """For each list of arguments: `code`, `stdout`, `stderr`, `network` calls and CPU `seconds`."""
    request = json.dumps([[list(map(str, args)) for args in commands], memory_cap, free_disk])
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    env["PYTHONPATH"] = os.pathsep.join(sys.path)
    done = subprocess.run(
        [sys.executable, __file__], input=request, env=env, capture_output=True, text=True, timeout=500
    )
    assert done.returncode == 0, done.stderr
    return [SimpleNamespace(**result) for result in json.loads(done.stdout)]


def _run(args, calls):
    stdout, stderr = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    start = time.process_time()
    calls.clear()
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        try:
            code = socket.getaddrinfo("127.0.0.1", 9) if args == [PROBE] else main(args)
        except Exception:
            code = traceback.format_exc()
    output = {"stdout": stdout.buffer.getvalue().decode(), "stderr": stderr.buffer.getvalue().decode()}
    if args[0] == "clean" and code == 0:  # the first has imported and drawn everything without a network
        from tools.support import undrawn

        undrawn.install()
    return output | {"code": code, "network": list(calls), "seconds": time.process_time() - start}


def _serve():
    commands, memory_cap, free_disk = json.load(sys.stdin)
    if memory_cap:
        resource.setrlimit(resource.RLIMIT_DATA, (memory_cap, memory_cap))
    if free_disk:
        shutil.disk_usage = lambda _: SimpleNamespace(free=free_disk)
    calls = []

    def block(event, _):
        if event in NETWORK_EVENTS:
            calls.append(event)
            raise OSError("the network is blocked")

    sys.addaudithook(block)
    with tempfile.TemporaryDirectory() as empty:
        os.environ["ASTROPY_CACHE_DIR"] = empty  # so that no earlier download stands in for the network
        print(json.dumps([_run(args, calls) for args in commands]))


if __name__ == "__main__":
    _serve()
