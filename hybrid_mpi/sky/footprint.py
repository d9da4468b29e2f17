"""The observed part of the sky. Every map in the package is an array over its pixels."""

from dataclasses import dataclass, field

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers

AXIS_NAMES = {"equatorial": ("RA", "Dec"), "galactic": ("l", "b"), "ecliptic": ("λ", "β")}
BRIDGING_NSIDE = 32  # gaps of under about two degrees separate nothing
LARGE_PIECE = 0.1


@dataclass(frozen=True, eq=False)
class Footprint:
    """Sorted RING `pixels`, and the observed fraction of each, which weights every mean and fit."""

    nside: int
    pixels: Integers
    coverage: Floats
    weights: Floats = field(init=False, repr=False)  # the coverage, summing to 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", self.coverage / self.coverage.sum())

    @classmethod
    def full_sky(cls, nside: int) -> "Footprint":
        return cls(nside, np.arange(12 * nside**2), np.ones(12 * nside**2))

    @property
    def size(self) -> int:
        return len(self.pixels)

    @property
    def lmax(self) -> int:
        """The highest multipole that is synthesised or analysed."""
        return 3 * self.nside - 1

    @property
    def pixel_area(self) -> float:
        """Return a pixel's area in steradians."""
        return np.pi / (3 * self.nside**2)

    @property
    def f_sky(self) -> float:
        return float(self.coverage.sum()) / (12 * self.nside**2)

    @property
    def power_fraction(self) -> float:
        """The sky average of the squared coverage: what the mask leaves of a flat spectrum."""
        return float(self.coverage @ self.coverage) / (12 * self.nside**2)

    @property
    def square_degrees(self) -> float:
        return self.f_sky * 360**2 / np.pi

    def nested_pixels(self) -> Integers:
        """`pixels` in the NESTED numbering, in the same order."""
        return ducc0.healpix.Healpix_Base(self.nside, "RING").ring2nest(np.asarray(self.pixels, np.int64))

    def directions(self) -> Floats:
        """The unit vector of each pixel's centre, of shape (pixel, 3)."""
        return ducc0.healpix.Healpix_Base(self.nside, "RING").pix2vec(self.pixels.astype(np.int64))

    def locate(self, marked: Booleans, frame: str | None) -> str:
        """How many pixels are `marked`, and where the first few lie, for a message."""
        pixels = self.pixels[marked].astype(np.int64)
        shown = pixels[np.unique(np.linspace(0, len(pixels) - 1, 3).astype(int))]
        angles = np.degrees(ducc0.healpix.Healpix_Base(self.nside, "RING").pix2ang(shown))
        across, up = AXIS_NAMES.get(frame or "", ("longitude", "latitude"))
        places = (
            f"{pixel} ({across} {phi:.1f}°, {up} {90 - theta:.1f}°)"
            for pixel, (theta, phi) in zip(shown, angles, strict=True)
        )
        return (
            f"{len(pixels):,} of the footprint's {self.size:,} pixels, "
            f"such as RING pixel {', '.join(places)} at Nside {self.nside}"
        )

    def mean(self, values: Floats | Booleans) -> float:
        if getattr(values, "dtype", None) == np.float32:  # a product would first convert the whole map
            return float(np.einsum("p,p", values, self.weights))
        return float(values @ self.weights)

    def centre(self, values: Floats) -> Floats:
        """`values`, one map or a stack, less the footprint mean."""
        return values - (values @ self.weights)[..., None]

    def per_whole_pixel(self, counts: Floats) -> float:
        """The mean of counts that were gathered on each pixel's covered part."""
        return float(counts.sum() / self.coverage.sum())

    def expand(self, values: Floats, fill: float = 0.0) -> Floats:
        """The full-sky RING map that holds `values` on the footprint and `fill` elsewhere."""
        full = np.full(12 * self.nside**2, fill)
        full[self.pixels] = values
        return full


def large_pieces(footprint: Footprint) -> Integers:
    """Each pixel's piece, from the largest; −1 in those with under a tenth of the area."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and only the null tests come here

    nside = min(footprint.nside, BRIDGING_NSIDE)
    parents = footprint.nested_pixels() // (footprint.nside // nside) ** 2
    cells = np.flatnonzero(np.bincount(parents))
    around = ducc0.healpix.Healpix_Base(nside, "NEST").neighbors(cells)
    places = np.searchsorted(cells, around).clip(max=len(cells) - 1)
    touching = cells[places] == around
    links = coo_array(
        (np.ones(touching.sum()), (np.nonzero(touching)[0], places[touching])), (len(cells),) * 2
    )
    piece = np.zeros(cells[-1] + 1, int)
    piece[cells] = csgraph.connected_components(links, directed=False)[1]
    areas = np.bincount(piece[cells], np.bincount(parents, footprint.weights)[cells])
    ranks = np.argsort(np.argsort(-areas, kind="stable"))
    return np.where(areas >= LARGE_PIECE, ranks, -1).astype(np.int8)[piece][parents]
