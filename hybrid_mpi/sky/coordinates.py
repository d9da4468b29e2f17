"""The longitudes and latitudes of directions on the sky, in each of the three frames."""

import numpy as np

from hybrid_mpi.common.arrays import Floats

# The north pole and the origin of longitude of each frame, as J2000 right ascension and declination.
_AXES = {
    "equatorial": ((0.0, 90.0), (0.0, 0.0)),
    "galactic": ((192.85948, 27.12825), (266.40499, -28.93617)),
    "ecliptic": ((270.0, 66.56071), (0.0, 0.0)),
}
# What a formula calls each frame's longitude and latitude.
COORDINATES = {"equatorial": ("ra", "dec"), "galactic": ("glon", "glat"), "ecliptic": ("elon", "elat")}
LATITUDES = {"galactic": "Galactic latitude", "ecliptic": "ecliptic latitude", "equatorial": "declination"}


def _axes(frame: str) -> Floats:
    """The frame's x, y and z axes, as rows of equatorial unit vectors."""
    lon, lat = np.radians(_AXES[frame]).T
    pole, origin = np.transpose([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.array([origin, np.cross(pole, origin), pole])


def angles(directions: Floats, frame: str, wanted: str) -> tuple[Floats, Floats]:
    """The longitude and latitude in the `wanted` frame, in degrees, of unit vectors (n, 3) in `frame`."""
    x, y, z = _axes(wanted) @ _axes(frame).T @ directions.T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def latitudes(directions: Floats, frame: str | None) -> dict[str, Floats]:
    """The three latitudes of unit vectors (n, 3) by name, in degrees. There are none without a `frame`."""
    if frame is None:
        return {}
    return {name: angles(directions, frame, wanted)[1] for wanted, name in LATITUDES.items()}
