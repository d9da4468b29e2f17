"""The keys that describe a sample of galaxies, in [clean] and in each of its shells."""

from typing import Self

from pydantic import Field, model_validator

from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.config.sources import CatalogueSource


class Sample(Frozen):
    """What may be known of the galaxies besides their map."""

    mean_count: float | None = Field(None, gt=0)
    """An external n̄: true galaxies in a whole pixel, weighted as the counts are."""
    mean_count_error: float = Field(0.0, ge=0)
    catalogue: CatalogueSource | None = None
    """Each of its rows gets a weight."""
    randoms: CatalogueSource | None = None
    """Likewise, for the random points that go with it."""

    @model_validator(mode="after")
    def _error_needs_a_value(self) -> Self:
        if self.mean_count_error and self.mean_count is None:
            raise ValueError("mean_count_error is the error of mean_count; give both")
        if self.mean_count is not None and self.mean_count_error >= self.mean_count:
            raise ValueError("mean_count_error must be below mean_count; both are galaxies a pixel")
        return self
