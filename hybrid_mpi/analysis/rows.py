"""The rows of a result file whose seals hold, selected by name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hybrid_mpi.common.arrays import Booleans, Integers
from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.common.flags import Flag
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results, read_layout, read_provenance


@dataclass(frozen=True)
class RowCounts:
    """Only rows that are `done` enter any statistic."""

    done: int
    failed: int
    damaged: int
    pending: int

    @property
    def total(self) -> int:
        return self.done + self.failed + self.damaged + self.pending


def position(kind: str, name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise InputError(f"This file has no {kind} {name!r}. {suggest(str(name), names)}")
    return names.index(name)


class Rows:
    """Checks every seal once, and then shows the file as it was at that moment. It keeps no file open."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._absolute = self.path.absolute()
        self._file: h5py.File | None = None
        with open_results(path) as file:
            layout, self._attributes = read_layout(file), dict(file.attrs)
            self.provenance: dict[str, Any] = read_provenance(file)
            self._band_edges = file["band_lower"][:], file["band_upper"][:]
            self._states = audit(file).states
            self._seals = file["seal"][:]
        labels = self._labels = layout.labels
        self._fields = {field.name: field for field in layout.fields}
        self.scenarios: tuple[str, ...] = labels["scenario"]
        self.methods: tuple[str, ...] = labels["method"]
        self.templates: tuple[str, ...] = labels["template"]
        self._estimators: tuple[str, ...] = labels.get("estimator", ())
        self.ell: Integers = labels["ell"]
        self.f_sky = float(self._attributes["f_sky"])
        self.noisy = bool(np.isfinite(self._attributes["mean_count"]))

    def counts(self, scenario: str | None = None) -> RowCounts:
        """How many rows are in each state, in one scenario or in the whole file."""
        states = self._states if scenario is None else self._states[self._scenario(scenario)]
        order = (State.DONE, State.FAILED, State.DAMAGED, State.PENDING)
        return RowCounts(*(int(np.count_nonzero(states == state)) for state in order))

    def mocks(self, scenario: str) -> Integers:
        """The indices of the mocks that are done: the first axis of whatever `read` returns."""
        return self._labels["mock"][self._states[self._scenario(scenario)] == State.DONE]

    def read(self, dataset: str, scenario: str, method: str | None = None) -> np.ndarray:
        """A dataset's rows that are done, for one method or with the method axis left in."""
        position("dataset of rows named", dataset, tuple(self._fields))
        if method is None:
            return self._read(dataset, scenario)
        if not self._fields[dataset].per_method:
            raise InputError(f"{dataset} has no method axis; leave the method out.")
        return self._read(dataset, scenario, self._method(method))

    def _diverged(self, scenario: str, method: str) -> Booleans:
        return self.read("flags", scenario, method) & int(Flag.DIVERGED) != 0

    def _scenario(self, name: str) -> int:
        return position("scenario", name, self.scenarios)

    def _method(self, name: str) -> int:
        return position("method", name, self.methods)

    def _read(self, dataset: str, scenario: str, *index: int | slice, state: State = State.DONE) -> Any:
        row = self._scenario(scenario)
        with self._opened() as file:
            return file[dataset][(row, slice(None), *index)][self._states[row] == state]

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        """The file. Nested uses share one handle, which saves time over many reads."""
        if self._file is not None:
            yield self._file
            return
        with open_results(self._absolute) as file:
            done = self._states == State.DONE
            seals = file["seal"][:]
            if seals.shape != done.shape or (seals != self._seals)[done].any():
                raise InputError(f"{self.path} was extended or replaced since it was opened. Open it again.")
            self._file = file
            try:
                yield file
            finally:
                self._file = None
