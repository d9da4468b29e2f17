"""The tasks that a result file still lacks."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hybrid_mpi.common.tasks import Task
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results, read_layout
from hybrid_mpi.store.suspects import after_their_job, fault_of, read_suspects


class Backlog:
    """The unfinished rows among `mocks`: mock by mock, to balance a partial file.

    Those that were suspected in an earlier job come late, and failed ones last, so they hold up no other.
    """

    def __init__(self, path: Path, mocks: np.ndarray) -> None:
        self.as_found = path.stat()
        with open_results(path) as file:
            self._layout, self.found = read_layout(file), audit(file)
            done = self.found.states == State.DONE
            self.usual_seconds = float(file["seconds"][:][done].mean()) if done.any() else None
        labels = self._layout.labels
        self.total = len(mocks) * self._layout.rows[0]
        self.scenarios = self._layout.rows[0]
        self.suspects, self._faults = [], {}
        failed = self.found.states == State.FAILED
        turn = 2 * failed.astype(np.int8)
        for suspect in after_their_job(read_suspects(path)):
            if suspect.scenario in labels["scenario"] and suspect.mock in labels["mock"]:
                row = (
                    labels["scenario"].index(suspect.scenario),
                    int(labels["mock"].searchsorted(suspect.mock)),
                )
                if not done[row]:
                    self.suspects.append(suspect)
                    self._faults[row] = fault_of(suspect)
                    turn[row] = 0 if self._faults[row] else max(turn[row], 1)
        left = ~done.T & np.isin(labels["mock"], mocks)[:, None]
        self.retries = int(np.count_nonzero(left & failed.T))
        self._rows = np.concatenate([np.argwhere(left & (now == turn.T)) for now in range(3)])

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Task]:
        labels, found = self._layout.labels, self.found
        for mock, scenario in self._rows:
            row = (int(scenario), int(mock))
            methods = tuple(
                name for name, ok in zip(labels["method"], found.intact[row], strict=True) if not ok
            )
            retry = bool(found.states[row] == State.FAILED)
            name, index = labels["scenario"][scenario], int(labels["mock"][mock])
            yield Task(row, name, index, methods, retry, self._faults.get(row))
