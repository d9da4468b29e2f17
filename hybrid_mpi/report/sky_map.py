"""Maps on a footprint, in an equal-area projection that suits it, and cropped to it."""

from collections.abc import Mapping
from typing import Any

import ducc0
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.report.style import COLUMN_INCHES, legend_height, literal
from hybrid_mpi.sky.footprint import AXIS_NAMES

RASTER_WIDTH = 720
CLIPPED_PERCENT = 0.5
LARGEST_FIELD = 75.0  # degrees from its centre; a wider footprint gets the whole-sky projection
MOST_CIRCLED = 100  # So few pixels would be overlooked, so each gets a circle.
_UNOBSERVED = "#d9d9d9"
_GRID_STEPS = (1, 2, 5, 10, 15, 20, 30, 60)  # degrees


class _Mollweide:
    """The whole sky about a central meridian. Like `_Lambert`, it takes radians, and x runs eastwards."""

    name = "Mollweide"

    def __init__(self, longitude: float) -> None:
        self.centre = longitude, 0.0

    def forward(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        angles = np.linspace(-np.pi / 2, np.pi / 2, 4001)
        angle = np.interp(np.pi * np.sin(latitude), 2 * angles + np.sin(2 * angles), angles)
        east = (longitude - self.centre[0] + np.pi) % (2 * np.pi) - np.pi
        return 2 * np.sqrt(2) / np.pi * east * np.cos(angle), np.sqrt(2) * np.sin(angle)

    def inverse(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return longitudes and latitudes; the longitude is NaN off the sky."""
        angle = np.arcsin(np.clip(y / np.sqrt(2), -1, 1))
        east = np.pi * x / (2 * np.sqrt(2) * np.cos(angle))
        latitude = np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1))
        return np.where(np.abs(east) <= np.pi, east + self.centre[0], np.nan), latitude


class _Lambert:
    """One field, seen from above its centre, where shapes are true as well as areas."""

    name = "Lambert's equal-area"

    def __init__(self, longitude: float, latitude: float) -> None:
        self.centre = longitude, latitude
        east, north = _direction(longitude + np.pi / 2, 0.0), _direction(longitude, latitude + np.pi / 2)
        self._axes = np.array([east, north, _direction(longitude, latitude)])

    def forward(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        east, north, up = np.moveaxis(_direction(longitude, latitude) @ self._axes.T, -1, 0)
        stretch = np.sqrt(2 / np.maximum(1 + up, 1e-9))
        return stretch * east, stretch * north

    def inverse(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return longitudes and latitudes; the longitude is NaN off the sky."""
        squared = x**2 + y**2
        shrink = np.sqrt(np.maximum(1 - squared / 4, 0))
        vectors = np.stack([shrink * x, shrink * y, 1 - squared / 2], axis=-1) @ self._axes
        longitude = np.where(squared < 4, np.arctan2(vectors[..., 1], vectors[..., 0]), np.nan)
        return longitude, np.arcsin(vectors[..., 2].clip(-1, 1))


def _direction(longitude: Floats | float, latitude: Floats | float) -> Floats:
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], axis=-1)


def _projection_for(longitude: Floats, latitude: Floats, frame: str | None) -> _Lambert | _Mollweide:
    directions = _direction(longitude, latitude)
    x, y, z = mean = directions.mean(axis=0)
    if np.min(directions @ mean) > np.cos(np.radians(LARGEST_FIELD)) * np.linalg.norm(mean):
        return _Lambert(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)))
    # The sky is cut along the meridian with the fewest pixels near it, or else where it usually is.
    cuts = np.radians((180 if frame == "galactic" else 0) + 30 * np.arange(12))
    crossed = np.array([np.mean(np.cos(longitude - cut) > np.cos(0.05)) for cut in cuts])
    return _Mollweide(cuts[crossed.argmin() if crossed.min() < crossed[0] / 3 else 0] + np.pi)


class SkyView:
    """Finds once which of the sorted RING `pixels` each dot shows, and then draws any number of maps."""

    def __init__(self, nside: int, pixels: Integers, frame: str | None = None) -> None:
        self._names = AXIS_NAMES.get(frame or "", ("longitude", "latitude"))
        self._grid = ducc0.healpix.Healpix_Base(nside, "RING")
        places = self._places(pixels[:: len(pixels) // 200_000 + 1])
        self.projection = _projection_for(*places, frame)
        x, y = self.projection.forward(*places)
        margin = 1.5 / nside + 0.02 * max(np.ptp(x), np.ptp(y))
        # A tall or a very flat field gets more sky around it, so that the figure keeps a usable shape.
        width = max(np.ptp(x), np.ptp(y)) + 2 * margin
        height = max(np.ptp(y) + 2 * margin, width / 4)
        left, bottom = (x.min() + x.max() - width) / 2, (y.min() + y.max() - height) / 2
        self._extent, self._shape = (left, left + width, bottom, bottom + height), height / width

        across, up = ((np.arange(n) + 0.5) / n for n in (RASTER_WIDTH, round(RASTER_WIDTH * self._shape)))
        longitude, latitude = self.projection.inverse(
            *np.meshgrid(left + across * width, bottom + up * height)
        )
        self._on_sky = np.isfinite(longitude)
        angles = np.stack([np.pi / 2 - latitude, np.nan_to_num(longitude) % (2 * np.pi)], axis=-1)
        self._shown = np.where(self._on_sky, self._grid.ang2pix(angles), -1)
        self._index = np.minimum(np.searchsorted(pixels, self._shown), len(pixels) - 1)
        self._outside = pixels[self._index] != self._shown

    def figure(
        self,
        values: Floats,
        title: str,
        label: str = "",
        *,
        centre: float | None = None,
        limits: tuple[float, float] | None = None,
        width: float = COLUMN_INCHES,
        colours: str | None = None,
    ) -> Figure:
        """Draw `values`, which has one number a pixel. With a `centre` the colours diverge from it.

        `title` is shown as it is; `label`, on the colour bar, may hold mathtext.
        """
        low, high = limits or colour_limits(values, centre)
        figure, axes = self._sky(title, width, 0.5)
        image = axes.imshow(
            np.ma.masked_array(values[self._index], self._outside),
            cmap=colours or ("cividis" if centre is None else "RdBu_r"),
            vmin=low,
            vmax=high,
            **self._placing,
        )
        height = figure.get_figheight()
        bar = figure.add_axes((0.2, 0.39 / height, 0.6, 0.08 / height))
        figure.colorbar(image, bar, label=label, orientation="horizontal")
        return figure

    def parts(self, parts: Mapping[str, tuple[Integers, str]], title: str, width: float) -> Figure:
        """Draw sets of RING pixels, each with its colour and its name. They need not be in the footprint."""
        figure, axes = self._sky(title, width, 0.1 + legend_height(len(parts)))
        painted = np.full(self._shown.shape, np.nan)
        for number, (pixels, colour) in enumerate(parts.values()):
            painted[np.isin(self._shown, pixels)] = number
            if len(pixels) <= MOST_CIRCLED:
                circles = self.projection.forward(*self._places(pixels))
                axes.plot(*circles, "o", color=colour, fillstyle="none", markersize=4, markeredgewidth=0.5)
        colours = ListedColormap([colour for _, colour in parts.values()])
        axes.imshow(painted, cmap=colours, vmin=-0.5, vmax=len(parts) - 0.5, **self._placing)
        patches = [Patch(color=colour, label=literal(name)) for name, (_, colour) in parts.items()]
        figure.legend(handles=patches, loc="lower center", ncols=2, handlelength=1)
        return figure

    @property
    def _placing(self) -> dict[str, Any]:
        return {"extent": self._extent, "origin": "lower", "interpolation": "none"}

    def _places(self, pixels: Integers) -> tuple[Floats, Floats]:
        colatitude, longitude = self._grid.pix2ang(np.asarray(pixels, np.int64)).T
        return longitude, np.pi / 2 - colatitude

    def _sky(self, title: str, width: float, below: float) -> tuple[Figure, Axes]:
        """Start a figure with the grey sky and its grid, and with `below` inches for a key."""
        # It is laid out by hand, since a layout engine would draw each of a report's many maps twice.
        figure = Figure(figsize=(width, height := below + width * self._shape + 0.45))
        axes = figure.add_axes((0, (below + 0.2) / height, 1, width * self._shape / height))
        sky = np.ma.masked_array(self._on_sky, ~self._on_sky)
        axes.imshow(sky, cmap=ListedColormap([_UNOBSERVED]), **self._placing)
        left, right, bottom, top = self._extent
        # East is to the left on the sky.
        axes.set(
            xlim=(right, left), ylim=(bottom, top), xticks=[], yticks=[], frame_on=False, autoscale_on=False
        )
        axes.set_title(literal(title), y=1)
        axes.set_xlabel(
            f"{' and '.join(self._names)}, in {self.projection.name} projection", fontsize=6.5, labelpad=3
        )
        self._graticule(axes)
        return figure, axes

    def _graticule(self, axes: Axes) -> None:
        """Draw a few meridians and parallels. Each has its label where it passes the middle of the view."""
        left, right, bottom, top = self._extent
        middle = self.projection.inverse(np.array((left + right) / 2), np.array((bottom + top) / 2))
        longitude, latitude = np.degrees(middle)
        spans = np.degrees([(right - left) / max(np.cos(middle[1]), 0.1), top - bottom])
        across, up = (next((x for x in _GRID_STEPS if 6 * x >= span), _GRID_STEPS[-1]) for span in spans)
        up, sweep = min(up, 30), np.linspace(-0.9999, 0.9999, 181)
        centre = np.degrees(self.projection.centre[0])
        # The labels keep clear of each other, and of a pole.
        label_longitude = (np.floor(longitude / across) + 0.5) * across
        label_latitude = np.clip((np.floor(latitude / up) + 0.5) * up, 1.5 * up - 90, 90 - 1.5 * up)
        lines: list[tuple[Any, ...]] = [(x, 90 * sweep, x, label_latitude, x) for x in range(0, 360, across)]
        lines += [(centre + 180 * sweep, y, label_longitude, y, y) for y in range(-90, 90, up)[1:]]
        for *line, at_longitude, at_latitude, angle in lines:
            x, y = self.projection.forward(*np.radians(np.broadcast_arrays(*line)))
            if not (inside := (left < x) & (x < right) & (bottom < y) & (y < top)).any():
                continue
            near = np.convolve(inside, [1, 1, 1], "same") > 0
            axes.plot(np.where(near, x, np.nan), y, color="black", alpha=0.3, linewidth=0.3)
            x, y = self.projection.forward(np.radians(at_longitude), np.radians(at_latitude))
            if abs(2 * x - left - right) < 0.9 * (right - left) and bottom < y < top:
                halo = [withStroke(linewidth=1.2, foreground="white", alpha=0.7)]
                text = f"{angle}°".replace("-", "−")
                axes.text(float(x), float(y), text, ha="center", va="center", size=5.5, path_effects=halo)


def colour_limits(values: Floats, centre: float | None = None) -> tuple[float, float]:
    """Find a range that outliers do not rule. Pass it as `limits` to give several maps one scale."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [CLIPPED_PERCENT, 100 - CLIPPED_PERCENT]) if len(finite) else (0, 0)
    if centre is not None:
        reach = max(high - centre, centre - low) or 1.0
        return float(centre - reach), float(centre + reach)
    return (float(low), float(high)) if high > low else (float(low - 1), float(high + 1))
