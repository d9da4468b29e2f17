"""The [clean] table. docs/clean.md describes each key."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from hybrid_mpi.common.settings import Frozen, Name
from hybrid_mpi.config.sources import CatalogueSource, MapSource, SpectrumSource

MAX_SHELLS = 100


class Sample(Frozen):
    """What may be known of the galaxies besides their map."""

    mean_count: float | None = Field(None, gt=0)
    """An external n̄: true galaxies in a whole pixel, weighted as the counts are."""
    mean_count_error: float = Field(0.0, ge=0)
    catalogue: CatalogueSource | None = None
    """Each of its rows gets a weight."""

    @model_validator(mode="after")
    def _error_needs_a_value(self) -> Self:
        if self.mean_count_error and self.mean_count is None:
            raise ValueError("mean_count_error is the error of mean_count; give both")
        if self.mean_count is not None and self.mean_count_error >= self.mean_count:
            raise ValueError("mean_count_error must be below mean_count; both are galaxies a pixel")
        return self


class ShellSettings(Sample):
    counts: MapSource
    spectrum: SpectrumSource | None = None
    templates: dict[Name, MapSource] = Field(default_factory=dict)
    """Besides those that all shells share, or in their place if the names are the same."""


class CleanSettings(Sample):
    method: Name = "adaptive"
    trend_bins: int = Field(10, ge=2, le=100)
    group_correlation: float = Field(0.5, gt=0, le=1)
    shells: dict[Name, ShellSettings] = Field(default_factory=dict, max_length=MAX_SHELLS)

    @field_validator("shells")
    @classmethod
    def _names_fit_folders(cls, shells: dict[str, ShellSettings]) -> dict[str, ShellSettings]:
        taken = {"summary.json", "report.html"}
        for name in shells:
            if name.startswith(".") or {"/", "\\"} & set(name) or len(name.encode()) > 255:
                raise ValueError(f"{name!r} names a folder, so it cannot start with a dot or hold a slash")
            if name.casefold() in taken:
                raise ValueError(f"{name!r} names a folder, and that name is taken; choose another")
            taken.add(name.casefold())
        return shells

    @model_validator(mode="after")
    def _each_shell_has_its_own_mean(self) -> Self:
        if self.shells and self.mean_count is not None:
            raise ValueError("with shells, mean_count belongs in each [clean.shells.NAME] table")
        return self
