"""The datasets of a result file, and their seals. docs/reference/result-file.md describes them for users."""

import dataclasses
import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from math import prod
from typing import Any

import numpy as np

from hybrid_mpi.common.quantities import Field

FORMAT = "hybrid_mpi"
FORMAT_VERSION = 2
SCIENCE_VERSION = 2  # rises whenever the same config would give other numbers
CAUSE_BYTES = 200
KEPT_SEAL = "kept_seal"  # earlier files lack it
CONTENTS = "provenance/contents"  # from format 2 on, the dataset that lists the others

# A file of format 1 does not list what it holds, so these FIRST_ names do. They never change.
_PARAMETERS = ("active", "zeta", "epsilon", "beta", "epsilon_error", "beta_error")
FIRST_OWNERS = dict.fromkeys(("xi2", "chain_gap", "chain_acceptance"), "hybrid")
# With their axes, in the order in which the seals of every format take them.
FIRST_MEASURED: dict[str, tuple[str, ...]] = {
    "rel_error": ("method", "ell"),
    "bandpower": ("method", "band"),
    **dict.fromkeys(_PARAMETERS, ("method", "template")),
    "flags": ("method",),
    "redshift/rel_error": ("method", "estimator", "ell"),
    **dict.fromkeys(FIRST_OWNERS, ()),
    "true_epsilon": ("template",),
    "true_beta": ("template",),
    "reference_spectrum": ("ell",),
    "reference_bandpower": ("band",),
    "redshift/reference_spectrum": ("estimator", "ell"),
    "clipped_fraction": (),
}
FIRST_CONSTANTS: dict[str, tuple[str, ...]] = {
    "band_lower": ("band",),
    "band_upper": ("band",),
    "band_window": ("band", "window_ell"),
    "survey/coverage": ("survey/pixel",),
    "survey/templates": ("template", "survey/pixel"),
    "survey/monopole": ("template",),
    "survey/power_law_index": ("template",),
    "survey/spectrum": ("window_ell",),
    "survey/achieved_spectrum": ("window_ell",),
}
FIRST_SHAPING_KEYS = ("seed", "sky", "templates", "spectra", "redshift", "hybrid")


class State(IntEnum):
    """The state of a row.

    `status` stores the first three, and a row is damaged when its seal does not match its data.
    """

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
        """The earliest format that can hold these datasets, so that an earlier release reads what it can."""
        names = {field.name for field in self.measured}
        fits_first = names <= FIRST_MEASURED.keys() and self.constants.keys() == FIRST_CONSTANTS.keys()
        return 1 if fits_first else FORMAT_VERSION

    def joined(self, other: "Layout") -> "Layout":
        """Return this layout, with room for the quantities that only `other` has."""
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
        """Split the mocks into blocks in which one scenario's rows fit in so many megabytes."""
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
        """Return the same header for other mock indices, with a config that covers them."""
        mocks = np.asarray(mocks, np.int64)
        config = self.provenance["config"]
        config = config | {"mocks": max(config["mocks"], int(mocks.max()) + 1)}
        layout = replace(self.layout, labels={**self.layout.labels, "mock": mocks})
        return replace(self, layout=layout, provenance={**self.provenance, "config": config})


class Sealer:
    """Makes the checksums that tell a finished row from a torn or damaged one.

    They cover labels rather than positions, so rows keep their seals when a file is extended or merged.
    Rows are given as {field: array}, whose first axis runs over the mocks of one scenario.
    """

    def __init__(self, layout: Layout) -> None:
        first = list(FIRST_MEASURED)
        fields = sorted(
            layout.measured, key=lambda f: (first.index(f.name) if f.name in first else len(first), f.name)
        )
        self._methods: Sequence[str] = layout.labels["method"]
        self._per_method = [field for field in fields if field.per_method]
        self._per_row = [field for field in fields if not field.per_method and field.owner is None]
        self._owned = {name: [field for field in fields if field.owner == name] for name in self._methods}

    def method_seals(self, scenario: str, mocks: Sequence[int], rows: Mapping[str, Any]) -> np.ndarray:
        seals = np.empty((len(mocks), len(self._methods)), np.uint64)
        for position, method in enumerate(self._methods):
            parts = [(field, rows[field.name][:, position]) for field in self._per_method]
            parts += [(field, rows[field.name]) for field in self._owned[method]]
            seals[:, position] = _checksums(f"{scenario}\0{method}", mocks, [], parts)
        return seals

    def row_seals(self, scenario: str, mocks: Sequence[int], rows: Mapping[str, Any]) -> np.ndarray:
        methods = np.bitwise_xor.reduce(rows["method_seal"], axis=1)
        parts = [(field, rows[field.name]) for field in self._per_row]
        return np.array(_checksums(scenario, mocks, [methods], parts), np.uint64)


def _bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8)


def _checksums(
    label: str, mocks: Sequence[int], first: list[np.ndarray], parts: Sequence[tuple[Field, np.ndarray]]
) -> list[int]:
    """A quantity later than format 1 counts only where it has a value, so older rows need no new seals."""
    first = first + [values for field, values in parts if field.name in FIRST_MEASURED]
    data = np.concatenate([np.empty((len(mocks), 0), np.uint8), *map(_bytes, first)], axis=1)
    later = [
        (field.name.encode(), raw, (raw != _bytes(np.full_like(values[:1], field.fill))).any(axis=1))
        for field, values in parts
        if field.name not in FIRST_MEASURED
        for raw in [_bytes(values)]
    ]
    sums = []
    for row, mock in enumerate(mocks):
        digest = hashlib.sha256(f"{label}\0{mock}\0".encode())
        digest.update(data[row].data)
        for name, raw, present in later:
            if present[row]:
                digest.update(name)
                digest.update(raw[row].data)
        sums.append(int.from_bytes(digest.digest()[:8], "little") or 1)
    return sums
