"""The datasets of a result file. docs/result-file.md describes them for users."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from math import prod
from typing import Any

import numpy as np

FORMAT = "hybrid_mpi"
FORMAT_VERSION = 1
SCIENCE_VERSION = 1  # rises whenever the same config would give other numbers
CAUSE_BYTES = 200
ESTIMATORS = ("I", "II")


class State(IntEnum):
    """The first three are stored in `status`. A row is damaged when its seal does not match its data."""

    PENDING = 0
    DONE = 1
    FAILED = 2
    DAMAGED = 3


@dataclass(frozen=True)
class Field:
    """A dataset with a value for each (scenario, mock), and further `axes`.

    It is covered by the seal of each method if it has that axis, else by that of its `owner`, else by the
    row's. Fields that are not `sealed` are bookkeeping, and may differ between equal runs.
    """

    name: str
    description: str
    axes: tuple[str, ...] = ()
    dtype: str = "<f8"
    owner: str | None = None
    sealed: bool = True

    @property
    def per_method(self) -> bool:
        return self.axes[:1] == ("method",)

    @property
    def fill(self) -> Any:
        return np.array(np.nan, self.dtype) if "f" in self.dtype else np.zeros((), self.dtype)


_PARAMETER = ("method", "template")
# Seals depend on this order, and a row is written in it: the seal comes last.
FIELDS = (
    Field("rel_error", "signed ΔC_ℓ/C_ℓ of the pseudo-spectrum", ("method", "ell"), "<f4"),
    Field("bandpower", "decoupled C_ℓ of the cleaned map, less shot noise", ("method", "band"), "<f4"),
    Field("active", "1 where the method used the template, else 0", _PARAMETER, "<f4"),
    Field("zeta", "recovered ζ, in units of n̄", _PARAMETER),
    Field("epsilon", "recovered ε", _PARAMETER),
    Field("beta", "recovered β", _PARAMETER),
    Field("epsilon_error", "the method's error on ε", _PARAMETER),
    Field("beta_error", "the method's error on β", _PARAMETER),
    Field("flags", "bit flags of the method's result", ("method",), "<u4"),
    Field(
        "redshift/rel_error",
        "signed ΔC_ℓ/C_ℓ of redshift fluctuations",
        ("method", "estimator", "ell"),
        "<f4",
    ),
    Field("xi2", "ξ² of hybrid; NaN where no template was active", owner="hybrid"),
    Field("chain_gap", "variance of hybrid's best sample above the minimum, in units of ξ", owner="hybrid"),
    Field("chain_acceptance", "acceptance fraction of hybrid's chain", owner="hybrid"),
    Field("true_epsilon", "injected ε", ("template",)),
    Field("true_beta", "injected β", ("template",)),
    Field("reference_spectrum", "pseudo-spectrum of the reference map, less shot noise", ("ell",), "<f4"),
    Field("reference_bandpower", "decoupled C_ℓ of the reference map, less shot noise", ("band",), "<f4"),
    Field("redshift/reference_spectrum", "pseudo-spectrum without systematics", ("estimator", "ell"), "<f4"),
    Field("clipped_fraction", "share of the area whose expected count was negative"),
    Field("seconds", "wall time of the task", dtype="<f4", sealed=False),
    Field("rank", "MPI rank that ran the task", dtype="<i4", sealed=False),
    Field("finished", "Unix time at which the task ended", sealed=False),
    Field("run_started", "Unix time at which its job began to hand out tasks", sealed=False),
    Field("cause", "why the task failed (UTF-8)", dtype=f"S{CAUSE_BYTES}", sealed=False),
    Field("status", "0 pending, 1 done, 2 failed", dtype="i1", sealed=False),
    Field("method_seal", "checksum of one method's part of the row", ("method",), "<u8", sealed=False),
    Field("seal", "0 until the row is complete, then its checksum", dtype="<u8", sealed=False),
)

# Datasets that are written once, with their axes. An axis is the dataset of that name.
CONSTANTS = {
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
AXES = ("scenario", "mock", "method", "template", "ell", "band", "window_ell", "survey/pixel", "estimator")
TEXT_AXES = ("scenario", "method", "template", "estimator")


@dataclass(frozen=True, eq=False)
class Layout:
    """The labels along each axis. Text labels are tuples; `estimator` is there with redshift fluctuations."""

    labels: Mapping[str, Any]

    @property
    def fields(self) -> tuple[Field, ...]:
        return tuple(field for field in FIELDS if set(field.axes) <= self.labels.keys())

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

    @property
    def file_bytes(self) -> int:
        arrays = (*self.constants.values(), *self.layout.labels.values())
        metadata = 1 << 18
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
        layout = Layout({**self.layout.labels, "mock": mocks})
        return Header(layout, self.constants, self.attributes, {**self.provenance, "config": config})
