"""The [clean.tracers.NAME] tables. docs/joint.md describes each key."""

from typing import Literal

from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.config.sources import MapSource

Quantity = Literal["cmb_convergence", "cmb_temperature", "galaxy_convergence", "generic"]


class TracerSettings(Frozen):
    """A map from another experiment, which is crossed with the shells and not cleaned."""

    map: MapSource
    mask: MapSource | None = None
    quantity: Quantity = "generic"
    pixel_window: bool | None = None
    """Whether the values are means over the analysis' pixels, and not samples at their centres."""
