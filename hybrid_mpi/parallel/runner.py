"""Runs one task after another on a rank, so that a method's error, crash or hang costs only that method."""

import itertools
import signal
import socket
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection

from hybrid_mpi.common.kernels import timekeepers
from hybrid_mpi.common.tasks import Fault, Outcome, Record, SetUpStep, Steps, Task, UnderWay
from hybrid_mpi.parallel.child import Child, SpawnError, network_forbids_fork
from hybrid_mpi.parallel.stopping import LONGEST_STEP

POLL = 0.05  # seconds
TRACED_CHILDREN = 2
Onlooker = Callable[[UnderWay], bool]  # is shown a task as it runs, and says whether it may go on
_KILLED = "killed twice by SIGKILL, probably for lack of memory"


class CutOffError(Exception):
    """The onlooker did not let a task go on."""


@dataclass
class _Spent:
    seconds: float = 0.0
    memory: int = 0


class Runner:
    """Runs a rank's tasks.

    If `isolated`, tasks run in a child process, which is kept from one to the next until it dies.
    Without that only exceptions are caught, and the onlooker is shown nothing. Where the network forbids a
    fork the child is a new interpreter, which calls `imports` before it unpickles `steps`.
    """

    NO_FORK = "the network forbids a fork"

    def __init__(
        self,
        steps: Steps,
        rank: int,
        *,
        isolated: bool,
        timeout: float | None = None,
        imports: Callable[[], object] = tuple,
    ) -> None:
        self._steps, self._rank, self.isolated, self._timeout = steps, rank, isolated, timeout
        self._imports = imports
        self._child: Child | None = None
        self._children = itertools.count()
        self.spawns = False
        self.obstacle: str | None = None  # why the child is a fork although the network forbids that

    def start(self) -> Child:
        """Start a child unless one is alive. The network is asked each time, as its buffers change."""
        if self._child and self._child.exit_code() is not None:
            self.close()  # it died between tasks
        if self._child is None:
            child = partial(
                Child, partial(_serve, self._steps), traced=next(self._children) < TRACED_CHILDREN
            )
            try:
                self.spawns = self.obstacle is None and network_forbids_fork()
                self._child = child(imports=self._imports if self.spawns else None)
            except SpawnError as error:
                self.spawns, self.obstacle = False, f"{self.NO_FORK}, and {error}"
                self._child = child()
        return self._child

    def run(self, task: Task, onlooker: Onlooker) -> Outcome:
        """Run one task.

        After a fault, the task is taken up again for the methods that have not had their turn.
        """
        started, spent = time.perf_counter(), _Spent()
        parts: list[Record] = []
        faults = [task.known_fault] if task.known_fault else []
        killed = False
        while None not in (blamed := {fault.method for fault in faults}):
            done = Record.joined(parts).methods
            methods = [name for name in task.methods if name not in done and name not in blamed]
            if parts and not methods:
                break
            for result in (
                self._in_child(task, methods, spent, onlooker)
                if self.isolated
                else _results(self._steps, task.scenario, task.mock, methods)
            ):
                if isinstance(result, Record):
                    parts.append(result)
                elif result.cause != _KILLED or killed:
                    faults.append(result)
                else:
                    killed = True  # anyone may send one SIGKILL; it is the task's doing only if it recurs
        cause = "; ".join(_with_place(fault, task) for fault in faults) or None
        trace = next((fault.traceback for fault in faults if fault.traceback), None)
        record = Record.joined(parts) if parts else None
        seconds = time.perf_counter() - started
        return Outcome(task, self._rank, seconds, time.time(), record, cause, trace, spent.memory)

    def close(self) -> int | None:
        child, self._child = self._child, None
        return child.end() if child else None

    def _in_child(
        self, task: Task, methods: Sequence[str], spent: _Spent, onlooker: Onlooker
    ) -> Iterator[Record | Fault]:
        child = self.start()
        with suppress(OSError):  # its death shows below
            child.connection.send((task.scenario, task.mock, methods))
        left, running, looked = self._timeout or float("inf"), True, time.monotonic()
        turns = deque([None, *methods])
        while turns:
            answered = child.has_answered(POLL)
            earlier, looked = looked, time.monotonic()
            spent.seconds += (passed := min(looked - earlier, LONGEST_STEP))
            left -= passed * running
            if answered or child.exit_code() is not None:
                message = self._receive(child) if answered or child.has_answered() else None
                if isinstance(message, bool):
                    running = message
                    continue
                yield message or Fault(turns[0], _death(self.close() or 0))
                if not isinstance(message, Record):
                    return
                turns.popleft()
                continue
            spent.memory = max(spent.memory, child.added_memory())
            if left < 0:
                self.close()
                yield Fault(turns[0], f"timed out after {self._timeout:g} s")
                return
            if not onlooker(UnderWay(task, turns[0], self._rank, spent.seconds, spent.memory)):
                self.close()
                raise CutOffError

    @staticmethod
    def _receive(child: Child) -> Record | Fault | bool | None:
        """A bool stops or starts the timeout's clock. None means that the child has died."""
        with suppress(EOFError, OSError):
            return child.connection.recv()
        return None


def _serve(steps: Steps, connection: Connection) -> None:
    timekeepers[:] = [connection.send]
    with suppress(EOFError, ConnectionError):  # the rank has gone
        while True:
            for result in _results(steps, *connection.recv()):
                sys.stdout.flush()  # what a method prints must not die with this process
                connection.send(result)


def _results(steps: Steps, scenario: str, mock: int, methods: Sequence[str]) -> Iterator[Record | Fault]:
    """Run the steps and give the record of each, up to the first that raises."""
    records = steps(scenario, mock, methods)
    for method in (None, *methods):
        try:
            record = next(records)
        except (Exception, SystemExit) as error:
            cause = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
            yield Fault(method, cause, f"on {socket.gethostname()}: {traceback.format_exc()}")
            return
        yield record


def _death(code: int) -> str:
    if code == -signal.SIGKILL:
        return _KILLED
    if code >= 0:
        return f"crashed: its process exited with code {code}"
    names = {each.value: each.name for each in signal.Signals}
    return f"crashed with {names.get(-code, f'signal {-code}')}"


def _with_place(fault: Fault, task: Task) -> str:
    if fault.method is None and isinstance(task.scenario, SetUpStep):
        return fault.cause
    place = "(while making the mock" if fault.method is None else f"(in method {fault.method!r}"
    return fault.cause if place in fault.cause else f"{fault.cause} {place})"
