"""A dipole as a config gives it: one to inject, or one that is expected."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.config.sources import Frame
from hybrid_mpi.sky.coordinates import angles
from hybrid_mpi.sky.dipole import unit_vectors

CMB_DIRECTION = 264.021, 48.253  # Galactic, from Planck 2018


class Dipole(Frozen):
    """The density n ∝ 1 + `amplitude` × cos θ, where θ is the angle from a direction."""

    amplitude: float = Field(ge=0)
    """A fraction of the mean density, such as 0.007."""
    lon: float | None = Field(None, ge=-360, le=360)
    """The direction's longitude in degrees. Without `lon` and `lat` it is that of the CMB's dipole."""
    lat: float | None = Field(None, ge=-90, le=90)
    """The direction's latitude in degrees."""
    frame: Frame | None = None
    """The frame of `lon` and `lat`. The default is the map's."""

    @model_validator(mode="after")
    def _whole_direction(self) -> Self:
        if (self.lon is None) != (self.lat is None) or (self.frame and self.lon is None):
            raise ValueError("give both lon and lat, or only the amplitude for the CMB's direction")
        return self

    def direction(self, frame: str | None, key: str) -> Floats:
        """The unit vector in the map's `frame`. An InputError calls these settings `key`."""
        given = self.lon is not None and self.lat is not None
        direction = unit_vectors(*np.array((self.lon, self.lat) if given else CMB_DIRECTION))
        own = (self.frame or frame) if given else "galactic"
        if own == frame:
            return direction
        if frame is None or own is None:
            raise InputError(
                f"{key}: its direction is {own}, but the maps state no frame. Set sky.frame, or give lon and "
                "lat in the maps' own coordinates, without a frame."
            )
        return unit_vectors(*angles(direction[None], own, frame))[0]
