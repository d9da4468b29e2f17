"""Makes, keeps or extends the file for a run, and lists the tasks that are left."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.tasks import Task
from hybrid_mpi.store.compatibility import differences, lacking, mended
from hybrid_mpi.store.creation import build_file, draft_path
from hybrid_mpi.store.layout import Header, Layout, State
from hybrid_mpi.store.reading import Audit, audit, open_results, read_header, read_layout


class Backlog:
    """The unfinished rows among `mocks`: mock by mock, to balance a partial file; failed ones last."""

    def __init__(self, layout: Layout, found: Audit, mocks: np.ndarray) -> None:
        self._layout, self._found = layout, found
        asked = np.isin(layout.labels["mock"], mocks)[:, None]
        states = found.states.T
        fresh = asked & (states != State.DONE) & (states != State.FAILED)
        self._rows = np.concatenate([np.argwhere(fresh), np.argwhere(asked & (states == State.FAILED))])
        self.total = len(mocks) * layout.rows[0]
        self.scenarios = layout.rows[0]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Task]:
        labels, found = self._layout.labels, self._found
        for mock, scenario in self._rows:
            row = (int(scenario), int(mock))
            methods = tuple(
                name for name, ok in zip(labels["method"], found.intact[row], strict=True) if not ok
            )
            retry = bool(found.states[row] == State.FAILED)
            yield Task(row, labels["scenario"][scenario], int(labels["mock"][mock]), methods, retry)


def prepare_file(path: Path, wanted: Header, console: Console) -> Backlog:
    """Leave at `path` a file with room for every row of `wanted`. The caller holds its lock."""
    draft_path(path).unlink(missing_ok=True)  # left by a killed job
    mocks = wanted.layout.labels["mock"]
    if not path.exists():
        build_file(path, wanted)
    elif grown := extension(path, wanted, console):
        console.say(f"Extending {path}.")
        build_file(path, grown, [path])
    with open_results(path) as file:
        layout, found = read_layout(file), audit(file)
    for state, action in ((State.DAMAGED, "redone"), (State.FAILED, "tried again")):
        if count := found.count(state):
            console.warn(f"{count} {state.name.lower()} row(s) in {path} will be {action}.")
    backlog = Backlog(layout, found, mocks)
    if len(backlog) and not os.access(path, os.W_OK):
        raise InputError(f"{path} has rows left to do, but is read-only. Change its permissions.")
    return backlog


def extension(path: Path, wanted: Header, console: Console) -> Header | None:
    """The header of the larger file that is needed, if one is. Refuses a file of another set-up."""
    try:
        with open_results(path) as file:
            existing = read_header(file)
    except InputError as error:
        raise InputError(f"{error} It is left untouched; choose another -o.") from None
    faults = differences(existing, wanted, ("the file", "this run"))
    faults += [f"the file has {item}, which this run lacks" for item in lacking(existing, wanted)]
    if faults:
        raise InputError(
            f"{path} holds another set-up, and is left untouched. Undo these changes, or choose another -o:"
            + "".join(f"\n  - {fault}" for fault in faults)
        )
    for name in mended(existing, wanted):
        console.warn(
            f"{path} was begun with an earlier version of {name}. The two differ only where the earlier one "
            "was faulty, and its rows are kept; a new file has none of them."
        )
    then, now = existing.provenance["packages"], wanted.provenance["packages"]
    if changed := [
        f"{name} {then[name]} → {now[name]}" for name in then if now.get(name, then[name]) != then[name]
    ]:
        console.warn(f"Packages have changed since {path} was made: {', '.join(changed)}.")

    mocks = np.union1d(existing.layout.labels["mock"], wanted.layout.labels["mock"])
    if len(mocks) == existing.layout.rows[1] and not lacking(wanted, existing):
        return None
    hashes = existing.provenance["input_hashes"] | wanted.provenance["input_hashes"]
    provenance = {**wanted.provenance, "input_hashes": hashes}
    return replace(wanted, layout=wanted.layout.joined(existing.layout), provenance=provenance).with_mocks(
        mocks
    )
