"""Maps on a footprint, drawn in longitude and latitude and cropped to it."""

import ducc0
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from hybrid_mpi.common.arrays import Floats, Integers
from hybrid_mpi.report.style import COLUMN_INCHES, literal, new_figure
from hybrid_mpi.sky.footprint import AXIS_NAMES

RASTER_WIDTH = 900
CLIPPED_PERCENT = 0.5


class SkyView:
    """Finds once which of the sorted RING `pixels` each dot shows, and then draws any number of maps."""

    def __init__(self, nside: int, pixels: Integers, frame: str | None = None) -> None:
        self._names = AXIS_NAMES.get(frame or "", ("longitude", "latitude"))
        grid = ducc0.healpix.Healpix_Base(nside, "RING")
        colatitude, longitude = np.degrees(grid.pix2ang(np.asarray(pixels, np.int64))).T
        margin = 90 / nside + 0.03 * np.ptp(colatitude)
        south, north = max(90 - colatitude.max() - margin, -90), min(90 - colatitude.min() + margin, 90)
        squeeze = float(np.cos(np.radians((south + north) / 2)))
        west, east = _longitude_range(longitude, margin / squeeze)
        self._extent = (west, east, south, north)
        self._shape = float(np.clip((north - south) / ((east - west) * squeeze), 0.25, 1.0))

        width, height = RASTER_WIDTH, round(RASTER_WIDTH * self._shape)
        across, up = ((np.arange(count) + 0.5) / count for count in (width, height))
        phi, theta = np.meshgrid((west + across * (east - west)) % 360, 90 - south - up * (north - south))
        shown = grid.ang2pix(np.radians(np.stack([theta, phi], axis=-1)))
        self._index = np.minimum(np.searchsorted(pixels, shown), len(pixels) - 1)
        self._outside = pixels[self._index] != shown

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
        """`values` has one number a pixel. With a `centre` the colours diverge from it.

        `title` is shown as it is; `label`, on the colour bar, may hold mathtext.
        """
        low, high = limits or colour_limits(values, centre)
        figure, axes = new_figure(width, 0.65 + (width - 1.05) * self._shape)
        image = axes.imshow(
            np.ma.masked_array(values[self._index], self._outside),
            extent=self._extent,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            cmap=colours or ("cividis" if centre is None else "RdBu_r"),
            vmin=low,
            vmax=high,
        )
        axes.set(xlabel=self._names[0], ylabel=self._names[1], title=literal(title), facecolor="#d9d9d9")
        axes.invert_xaxis()  # east is to the left on the sky
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 3, 6, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 6, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda angle, _: f"{angle % 360:g}°"))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda angle, _: f"{angle:g}°".replace("-", "−")))
        figure.colorbar(image, label=label, pad=0.02, aspect=25 * self._shape)
        return figure


def colour_limits(values: Floats, centre: float | None = None) -> tuple[float, float]:
    """A range that outliers do not rule. Pass it as `limits` to give several maps one scale."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [CLIPPED_PERCENT, 100 - CLIPPED_PERCENT]) if len(finite) else (0, 0)
    if centre is not None:
        reach = max(high - centre, centre - low) or 1.0
        return float(centre - reach), float(centre + reach)
    return (float(low), float(high)) if high > low else (float(low - 1), float(high + 1))


def _longitude_range(longitude: Floats, margin: float) -> tuple[float, float]:
    """Cut the circle in the widest gap, so that a field across 0° stays in one piece."""
    ordered = np.unique(longitude)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = int(gaps.argmax())
    if gaps[widest] < 2 * margin:
        return 0.0, 360.0
    return float(ordered[widest] + gaps[widest] - 360 - margin), float(ordered[widest] + margin)
