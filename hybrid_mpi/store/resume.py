"""Makes, keeps or extends the file for a run."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.store.backlog import Backlog, save_suspects
from hybrid_mpi.store.calibration import Calibration, read_calibration, without_methods
from hybrid_mpi.store.compatibility import (
    AS_PREPARED,
    changed_methods,
    differences,
    identity,
    joined_history,
    lacking,
    mended,
    package_changes,
    package_sets,
)
from hybrid_mpi.store.creation import WriteEmpty, build_file, check_space, draft_path, write_empty_rows
from hybrid_mpi.store.layout import Header, State
from hybrid_mpi.store.reading import open_results, read_header, read_provenance

MOST_NEIGHBOURS = 20
_SIDES = ("the file", "this run")


class Plan:
    """What `path` needs to have room for every row of `wanted`. Making the plan writes nothing.

    It refuses a file of another set-up, unless that differs only in the methods to `redo`.
    """

    def __init__(self, path: Path, wanted: Header, console: Console, redo: Sequence[str] = ()) -> None:
        self._path, self._wanted, self._console, self._redo = path, wanted, console, redo
        self._mocks, methods = wanted.layout.labels["mock"], wanted.layout.labels["method"]
        for name in redo:
            if name not in methods:
                raise InputError(f"--redo: this run has no method {name!r}. {suggest(name, methods)}")
        self.total = prod(wanted.layout.rows)
        self.action = "created"
        self.header: Header | None = wanted  # of the file to build; None if the present one will do
        self.calibration: Calibration = {}  # what need not be measured again
        self._redone: list[str] = []
        self._backlog: Backlog | None = None
        if path.exists():
            self._compare(redo)
        if self.header is not None and not draft_path(path).exists():  # which would give its room back
            check_space(path, self.header)

    @property
    def finished(self) -> bool:
        return self._backlog is not None and not len(self._backlog)

    def carry_out(self, calibration: Calibration, empty: WriteEmpty = write_empty_rows) -> Backlog:
        """The caller holds the file's lock. `empty` is as for `build_file`."""
        path = self._path
        draft_path(path).unlink(missing_ok=True)  # left by a killed job
        if self.action == "created" or self._redone:
            save_suspects(path, [])
        if self.action == "extended":
            self._console.say(f"Extending {path}.")
        if self._redone:
            self._console.say(f"Redoing {', '.join(self._redone)} in {path}; the other methods are kept.")
        if self.header is not None:
            header = replace(self.header, calibration=calibration)
            build_file(path, header, [] if self.action == "created" else [path], self._redone, empty)
            self._backlog = None
        backlog = Backlog(path, self._mocks) if self._backlog is None else self._backlog
        backlog.requeues_for_retries = not self._redo
        for state, action in ((State.DAMAGED, "redone"), (State.FAILED, "tried again")):
            if count := backlog.found.count(state):
                self._console.warn(f"{count} {state.name.lower()} row(s) in {path} will be {action}.")
        return backlog

    def _compare(self, redo: Sequence[str]) -> None:
        path, wanted, warn = self._path, self._wanted, self._console.warn
        try:
            with open_results(path) as file:
                existing = read_header(file)
        except InputError as error:
            raise InputError(f"{error} It is left untouched; choose another -o.") from None
        changed = changed_methods(existing, wanted)
        faults = differences(existing, wanted, _SIDES, apart_from=changed)
        faults += [f"the file has {item}, which this run lacks" for item in lacking(existing, wanted)]
        release = existing.provenance["packages"].get("hybrid_mpi")
        if faults and release == "1.0.0" and not redo and all(AS_PREPARED in fault for fault in faults):
            return self._keep_if_finished(existing, faults)
        if faults:
            raise self._refusal(faults + differences(existing, wanted, _SIDES))
        mocks = np.union1d(existing.layout.labels["mock"], self._mocks)
        if redo and len(mocks) > len(self._mocks):
            raise InputError(
                f"--redo would empty that method in mocks of {path} that this run leaves out. Cover them "
                f"all: give --mocks {mocks[-1] + 1}, and only the --shard that made the file, if any."
            )
        grown = len(mocks) > existing.layout.rows[1] or bool(lacking(wanted, existing))
        self._backlog = None if grown else Backlog(path, self._mocks)
        self._redone = self._to_redo(existing, redo, changed)
        if stale := [name for name in changed if name not in redo and name not in mended(existing, wanted)]:
            self._refuse_unless_only_older(existing, stale)
        for name in mended(existing, wanted):
            if name not in redo:
                warn(
                    f"{path} was begun with an earlier version of {name}. The two agree within their "
                    "scatter, but for where the earlier one was faulty. Its rows are kept; "
                    f"--redo {name} replaces them."
                )
        if self._redone:
            self._backlog = None
        self.action, self.header = "extended" if grown else "redone" if self._redone else "resumed", None
        self.calibration = without_methods(existing.calibration, [*changed, *self._redone])
        if self.finished:
            return
        if not os.access(path, os.W_OK):
            raise InputError(f"{path} has rows left to do, but is read-only. Change its permissions.")
        if changes := package_changes(existing.provenance, wanted.provenance):
            warn(f"Packages have changed since {path} was made: {changes}")
        for name in wanted.provenance["method_sources"].keys() & existing.layout.labels["method"]:
            if name not in existing.provenance.get("method_sources", ()) and name not in redo:
                warn(
                    f"{path} is too old to say which code of plugins.{name} made its rows. If that was "
                    f"edited since, give --redo {name}."
                )
        history = joined_history(existing.provenance, wanted.provenance)
        if grown or self._redone:
            layout = wanted.layout.joined(existing.layout.without_diagnostics_of(self._redone))
            provenance = {**wanted.provenance, **history} | ({"redone": list(redo)} if redo else {})
            self.header = replace(wanted, layout=layout, provenance=provenance).with_mocks(mocks)
        elif wanted.provenance["packages"] not in package_sets(existing.provenance):
            self.header = replace(existing, provenance={**existing.provenance, **history})
            try:
                check_space(path, self.header)
            except InputError:
                warn(f"There is no room for a copy of {path}, so it will not list the new packages.")
                self.header = None

    def _to_redo(self, existing: Header, redo: Sequence[str], changed: Sequence[str]) -> list[str]:
        """A job that is requeued with --redo goes on where it was, until every task has had its turn."""
        methods = existing.layout.labels["method"]
        begun = [name for name in existing.provenance.get("redone", ()) if name not in changed]
        going_on = [name for name in redo if name in begun and self._backlog and self._backlog.awaits(name)]
        for name in going_on:
            self._console.say(f"Going on with the redo of {name} that an earlier job began.")
        return [name for name in methods if name in redo and name not in going_on]

    def _keep_if_finished(self, existing: Header, faults: Sequence[str]) -> None:
        """Release 1.0 made another survey of the same inputs, so its file can be read but not added to."""
        cause = (
            "Release 1.0 prepared these inputs otherwise: it let contamination into a measured spectrum, "
            "kept hot pixels, and took a histogram of n(z) for points"
        )
        held = np.isin(self._mocks, existing.layout.labels["mock"]).all() and not lacking(
            self._wanted, existing
        )
        self._backlog = Backlog(self._path, self._mocks) if held else None
        if not self.finished:
            raise self._refusal(faults, f"{cause}. Choose another -o, or finish the file with that release")
        self._console.warn(f"{cause}. {self._path} is kept as it is; another -o gives today's result.")
        self.action, self.header = "resumed", None

    def _refuse_unless_only_older(self, existing: Header, stale: Sequence[str]) -> None:
        """A finished file of an earlier release is as good as it was, since nothing is added to it."""
        wanted = self._wanted
        aged = replace(
            wanted,
            provenance={**wanted.provenance, "method_versions": existing.provenance["method_versions"]},
        )
        plugins = wanted.provenance["config"]["plugins"]
        flag = " ".join(["--redo", *stale])
        if not self.finished or self._redone or changed_methods(existing, aged) or plugins.keys() & stale:
            raise self._refusal(
                differences(existing, wanted, _SIDES),
                f"Give {flag} to compute {'that method' if len(stale) == 1 else 'those methods'} again and "
                "keep the rest. Or undo these changes, or choose another -o",
            )
        self._console.warn(f"{self._path} holds an earlier version of {', '.join(stale)}; {flag} renews it.")

    def _refusal(
        self, faults: Sequence[str], remedy: str = "Undo these changes, or choose another -o"
    ) -> InputError:
        return InputError(
            f"{self._path} holds another set-up, and is left untouched. {remedy}:"
            + "".join(f"\n  - {fault}" for fault in dict.fromkeys(faults))
        )


def neighbours_calibration(path: Path, wanted: Header, console: Console) -> Calibration:
    """The calibration of another shard of the same run, with the same packages, in the same folder."""
    keys = ("input_hashes", "packages", "method_versions")
    others = sorted(
        other for other in path.parent.glob(f"*{path.suffix}") if other != path and other.is_file()
    )
    for other in others[:MOST_NEIGHBOURS]:
        with suppress(InputError, OSError, KeyError, ValueError), open_results(other) as file:
            provenance = read_provenance(file)
            if (
                all(provenance[key] == wanted.provenance[key] for key in keys)
                and identity(read_header(file)) == identity(wanted)
                and (found := read_calibration(file))
            ):
                console.say(f"Taking the calibration from {other}.")
                return found
    return {}
