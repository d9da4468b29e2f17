"""The datasets of a result file. docs/result-file.md describes them for users."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from math import prod
from typing import Any

import numpy as np

from hybrid_mpi.common.quantities import Field
from hybrid_mpi.store import first_format

FORMAT = "hybrid_mpi"
FORMAT_VERSION = 2
SCIENCE_VERSION = 2  # rises whenever the same config would give other numbers
CAUSE_BYTES = 200
KEPT_SEAL = "kept_seal"  # earlier files lack it
CONTENTS = "provenance/contents"  # from format 2 on, the dataset that lists the others


class State(IntEnum):
    """The first three are stored in `status`. A row is damaged when its seal does not match its data."""

    PENDING = 0
    DONE = 1
    FAILED = 2
    DAMAGED = 3


# A row is written in this order, after all that was measured: the seal comes last.
BOOKKEEPING = (
    Field("seconds", "wall time of the task", dtype="<f4", sealed=False),
    Field("rank", "MPI rank that ran the task", dtype="<i4", sealed=False),
    Field("finished", "Unix time at which the task ended", sealed=False),
    Field("run_started", "Unix time at which its job began to hand out tasks", sealed=False),
    Field("cause", "why the task failed (UTF-8)", dtype=f"S{CAUSE_BYTES}", sealed=False),
    Field("status", "0 pending, 1 done, 2 failed", dtype="i1", sealed=False),
    Field("method_seal", "checksum of one method's part of the row", ("method",), "<u8", sealed=False),
    Field(KEPT_SEAL, "in a failed row, the checksum of what is kept; else 0", dtype="<u8", sealed=False),
    Field("seal", "0 until the row is complete, then its checksum", dtype="<u8", sealed=False),
)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which datasets a file has. An axis is the dataset of that name; its labels, if text, are a tuple."""

    labels: Mapping[str, Any]
    measured: tuple[Field, ...]
    constants: Mapping[str, tuple[str, ...]]  # the datasets that are written once, with their axes
    bookkeeping: tuple[Field, ...] = BOOKKEEPING

    @property
    def fields(self) -> tuple[Field, ...]:
        return (*self.measured, *self.bookkeeping)

    @property
    def format_version(self) -> int:
        """The earliest that can hold these datasets, so that an earlier release reads what it can."""
        return (
            1
            if first_format.holds((field.name for field in self.measured), self.constants)
            else FORMAT_VERSION
        )

    def joined(self, other: "Layout") -> "Layout":
        """This one, with room for the quantities that only `other` has."""
        names = {field.name for field in self.measured}
        more = tuple(field for field in other.measured if field.name not in names)
        axes = {axis: other.labels[axis] for field in more for axis in field.axes}
        bookkeeping = max(self.bookkeeping, other.bookkeeping, key=len)
        return Layout({**axes, **self.labels}, (*self.measured, *more), self.constants, bookkeeping)

    def without_diagnostics_of(self, methods: Collection[str]) -> "Layout":
        return replace(self, measured=tuple(field for field in self.measured if field.owner not in methods))

    @property
    def rows(self) -> tuple[int, int]:
        return len(self.labels["scenario"]), len(self.labels["mock"])

    def row_shape(self, field: Field) -> tuple[int, ...]:
        return tuple(len(self.labels[axis]) for axis in field.axes)

    @property
    def row_bytes(self) -> int:
        return sum(prod(self.row_shape(field)) * np.dtype(field.dtype).itemsize for field in self.fields)

    def mock_blocks(self, megabytes: int = 16) -> list[slice]:
        """Runs of mocks of which one scenario's rows fit in that much memory."""
        step, mocks = max(1, (megabytes << 20) // self.row_bytes), self.rows[1]
        return [slice(start, min(start + step, mocks)) for start in range(0, mocks, step)]


@dataclass(frozen=True, eq=False)
class Header:
    """Everything in a result file but its rows."""

    layout: Layout
    constants: Mapping[str, Any]
    attributes: Mapping[str, Any]
    provenance: Mapping[str, Any]  # each entry is stored as JSON
    calibration: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def file_bytes(self) -> int:
        arrays = (*self.constants.values(), *self.layout.labels.values(), *self.calibration.values())
        metadata = max(1 << 18, 2048 * (len(self.layout.fields) + len(self.calibration)))
        return (
            prod(self.layout.rows) * self.layout.row_bytes
            + sum(np.asarray(a).nbytes for a in arrays)
            + metadata
        )

    def with_mocks(self, mocks: Any) -> "Header":
        """The same header for other mock indices, which its config is made to cover."""
        mocks = np.asarray(mocks, np.int64)
        config = self.provenance["config"]
        config = config | {"mocks": max(config["mocks"], int(mocks.max()) + 1)}
        layout = replace(self.layout, labels={**self.layout.labels, "mock": mocks})
        return replace(self, layout=layout, provenance={**self.provenance, "config": config})
