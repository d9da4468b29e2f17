"""The rows of a result file whose seals hold, selected by name."""

import copy
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.shell_names import (
    PAIR,
    PAIR_BANDPOWER,
    PAIR_REFERENCE,
    SHELL,
    SHELL_ATTRIBUTES,
    pair_label,
    shell_folder,
)
from hybrid_mpi.store.layout import State
from hybrid_mpi.store.reading import audit, open_results, read_layout, read_provenance

_OF_A_PAIR = {"bandpower": PAIR_BANDPOWER, "reference_bandpower": PAIR_REFERENCE}


@dataclass(frozen=True)
class RowCounts:
    """The number of rows in each state. Only those that are `done` enter any statistic."""

    done: int
    failed: int
    damaged: int
    pending: int

    @property
    def total(self) -> int:
        return self.done + self.failed + self.damaged + self.pending

    @property
    def warnings(self) -> list[str]:
        """What to tell a user whose file is not complete."""
        missing = [f"{count} {state}" for state, count in asdict(self).items() if count and state != "done"]
        text = (
            f"{self.total - self.done} of {self.total} rows are left out: {', '.join(missing)}. "
            "`hybrid-mpi status` says more, and the same `run` command completes them."
        )
        return [text] if missing else []


def position(kind: str, name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise InputError(
            f"This file has no {kind} {name!r}. {suggest(str(name), names) if names else ''}".strip()
        )
    return names.index(name)


class Rows:
    """The finished rows of a result file, as they were when it was opened. It keeps no file open.

    A file with `shells` has `pairs` too. `shell` and `pair` give views that show one, and have neither.
    With `methods`, it shows only those, and a task in which only another method failed counts as done.
    """

    def __init__(self, path: str | Path, methods: Sequence[str] | None = None) -> None:
        self.path = Path(path)
        self._absolute = self.path.absolute()
        self._handle: list[h5py.File] = []  # while the file is open; the views share it
        with open_results(path) as file:
            layout, self._attributes = read_layout(file), dict(file.attrs)
            self.provenance: dict[str, Any] = read_provenance(file)
            self._band_edges = file["band_lower"][:], file["band_upper"][:]
            found = audit(file)
            self._seals = file["seal"][:]
            self._of_shells = {key: file[f"shell_{key}"][:] for key in SHELL_ATTRIBUTES if SHELL in file}
        labels = self._labels = layout.labels
        self._constants = tuple(layout.constants)
        self._fields = {field.name: field for field in layout.fields}
        self.scenarios: tuple[str, ...] = labels["scenario"]
        self.methods: tuple[str, ...] = labels["method"]
        self._states = found.states
        if methods:
            names = [methods] if isinstance(methods, str) else methods
            chosen = sorted({position("method", name, self.methods) for name in names})
            self.methods = tuple(self.methods[index] for index in chosen)
            self._states[found.kept & found.intact[..., chosen].all(axis=-1)] = State.DONE
        self.shells: tuple[str, ...] = labels.get(SHELL, ())
        self.pairs: tuple[str, ...] = labels.get(PAIR, ())
        self._estimators: tuple[str, ...] = labels.get("estimator", ())
        self.ell: Integers = labels["ell"]
        self._pair: str | None = None  # the label of the view's cross-spectrum
        self._show(self.shells)

    def _show(self, shells: Sequence[str]) -> None:
        self._shown = tuple(shells)
        if shells:
            rows = [self._labels[SHELL].index(name) for name in shells]
            # Of several, the smallest; and a mean count if any has one.
            own = {key: np.fmin.reduce(values[rows]) for key, values in self._of_shells.items()}
            self._attributes = self._attributes | own
        self.templates: tuple[str, ...] = self._labels.get(self._place("template", self._labels), ())
        self.f_sky = float(self._attributes["f_sky"])
        self.noisy = bool(np.isfinite(self._attributes["mean_count"]))

    def _view(self, shells: Sequence[str], pair: str | None = None) -> Self:
        view = copy.copy(self)
        view.shells, view.pairs, view._pair = (), (), pair
        view._show(shells or self._labels[SHELL])
        return view

    def shell(self, name: str) -> Self:
        """Choose one shell.

        Returns
        -------
        Results
            That shell, as if the file held no other.
        """
        position("shell", name, self.shells)
        return self._view([name])

    def pair(self, label: str) -> Self:
        """Choose one pair of shells, such as "a*b".

        Returns
        -------
        Results
            The bandpowers of that pair. The pair of a shell with itself is the shell.
        """
        if label not in self.pairs and (turned := "*".join(label.split("*")[::-1])) in self.pairs:
            label = turned
        position("pair", label, self.pairs)
        for name in self.shells:
            if label == pair_label((name, name)):
                return self.shell(name)
        return self._view([name for name in self.shells if name in label.split("*")], label)

    def _views(self, pairs: Sequence[str] | None = None) -> dict[str, Self]:
        """Return a view of each pair, by its label.

        A file without shells is its own view, with an empty label.
        """
        if not (pairs or self.pairs):
            return {"": self}
        labels = [pair_label((name, name)) if name in self.shells else name for name in pairs or self.pairs]
        views = [self.pair(label) for label in labels]
        return {view._pair or pair_label(view._shown * 2): view for view in views}

    def constant(self, dataset: str) -> np.ndarray:
        """Read a dataset of the set-up, such as "band_window" or "survey/spectrum", or an axis.

        Returns
        -------
        array
        """
        if dataset == "band_window" and self._pair:
            return self.pair_windows()[self._labels[PAIR].index(self._pair)]
        names = (*self._constants, *self._labels)
        if (name := self._found(dataset, names, "dataset of the set-up named")) in self._labels:
            return np.array(self._labels[name])
        with self._opened() as file:
            return file[name][()]

    def pair_windows(self) -> Floats:
        """Read the band windows of every pair of shells.

        Returns
        -------
        array of shape (pair, band, ℓ)
        """
        with self._opened() as file:
            if "pairs/band_window" in file:
                return file["pairs/band_window"][:]
            return np.repeat(file["band_window"][:][None], len(self._labels.get(PAIR, [""])), axis=0)

    def _place(self, name: str, names: Collection[str]) -> str:
        """Find a dataset, which lies in the folder of the one shell that is shown, or else at the root."""
        own = shell_folder(self._shown[0]) + name if len(self._shown) == 1 and not self._pair else name
        return own if own in names else name

    def _found(self, name: str, names: Collection[str], kind: str) -> str:
        if (place := self._place(name, names)) in names:
            return place
        if self._shown and shell_folder(self._shown[0]) + name in names:
            others = f", or a pair with .pair({self.pairs[1]!r})" if name in _OF_A_PAIR else ""
            raise InputError(
                f"Each shell of {self.path} has its own {name}. Choose one from the file's Results, as in "
                f".shell({self._shown[0]!r}){others}."
            )
        folder = shell_folder(self._shown[0]) if self._shown else ""
        plain = [other.removeprefix(folder) for other in names]
        raise InputError(f"This file has no {kind} {name!r}. {suggest(str(name), plain)}")

    def _locate(self, dataset: str) -> str:
        if self._pair and dataset in _OF_A_PAIR:
            return _OF_A_PAIR[dataset]
        return self._found(dataset, self._fields, "dataset of rows named")

    def counts(self, scenario: str | None = None) -> RowCounts:
        """Count the rows of one scenario, or of the whole file.

        Returns
        -------
        RowCounts
            It has ``done``, ``failed``, ``damaged``, ``pending`` and ``total``.
        """
        states = self._states if scenario is None else self._states[self._scenario(scenario)]
        order = (State.DONE, State.FAILED, State.DAMAGED, State.PENDING)
        return RowCounts(*(int(np.count_nonzero(states == state)) for state in order))

    def mocks(self, scenario: str) -> Integers:
        """List the mocks of a scenario that are done.

        Returns
        -------
        array of int
            Their indices, which label the first axis of whatever `read` returns.
        """
        return self._labels["mock"][self._states[self._scenario(scenario)] == State.DONE]

    def read(self, dataset: str, scenario: str, method: str | None = None) -> np.ndarray:
        """Read the finished rows of a dataset, such as "bandpower".

        Returns
        -------
        array
            Its first axis is the mock. Without ``method``, any method axis is kept.
        """
        if method is None:
            rows = self._read(dataset, scenario)
            if self._fields[self._locate(dataset)].per_method and self.methods != self._labels["method"]:
                return rows[:, list(map(self._method, self.methods))]
            return rows
        if not self._fields[self._locate(dataset)].per_method:
            raise InputError(f"{dataset} has no method axis; leave the method out.")
        return self._read(dataset, scenario, self._method(method))

    def _diverged(self, scenario: str, method: str) -> Booleans:
        return self._flags(scenario, method) & int(Flag.DIVERGED) != 0

    def _flags(self, scenario: str, method: str) -> Integers:
        """Return, for each mock, the flags that the method raised in any of the shells shown."""
        folders = [shell_folder(name) for name in self._shown] or [""]
        with self._opened():
            return np.bitwise_or.reduce([self.read(f"{folder}flags", scenario, method) for folder in folders])

    def _scenario(self, name: str) -> int:
        return position("scenario", name, self.scenarios)

    def _method(self, name: str) -> int:
        position("method", name, self.methods)
        return self._labels["method"].index(name)

    def _read(self, dataset: str, scenario: str, *index: int | slice, state: State = State.DONE) -> Any:
        row, name = self._scenario(scenario), self._locate(dataset)
        if self._pair and dataset in _OF_A_PAIR:
            before = self._fields[name].axes.index(PAIR)
            index = (*(*index, slice(None))[:before], self._labels[PAIR].index(self._pair), *index[before:])
        with self._opened() as file:
            return file[name][(row, slice(None), *index)][self._states[row] == state]

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        """Open the file. Nested uses share one handle, which saves time over many reads."""
        if self._handle:
            yield self._handle[0]
            return
        with open_results(self._absolute) as file:
            done = (self._states == State.DONE) & (self._seals != 0)
            seals = file["seal"][:]
            if seals.shape != done.shape or (seals != self._seals)[done].any():
                raise InputError(f"{self.path} was extended or replaced since it was opened. Open it again.")
            self._handle.append(file)
            try:
                yield file
            finally:
                self._handle.clear()
