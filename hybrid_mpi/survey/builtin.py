"""A simulated survey like J-PLUS DR3, made from a seed: its footprint, 14 templates and spectrum.

Tiles and smooth fields are drawn independently of Nside, so every resolution shows the same survey.
None of it is J-PLUS data.
"""

from importlib import resources

import ducc0
import numpy as np
import scipy  # loads each of its parts at first use

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.sky.transforms import Transforms

TILE_DEGREES = 1.4
OBSERVATORY_LATITUDE = 40.04
GALACTIC_POLE = (192.859, 27.128)  # RA and Dec, degrees
GALACTIC_CENTRE = (266.405, -28.936)
FIELDS = ((112, 262, 29.5, 57.5), (-22, 28, 22, 36))  # RA and Dec ranges
MISSING_BLOCKS = 0.12
FIELD_LMAX = 383
NAMES = (
    *("stars", "zpt", "noise", "teffective", "texposed", "ncombined", "fwhmg"),
    *("m50s", "depth2fwhm", "depth3as", "ebv", "ebvPlanck", "airmass", "odds"),
)


def builtin_spectrum(lmax: int) -> Floats:
    """CAMB's C_ℓ for the paper's shell (z = 0.09, σ_z = 0.03, b = 1.1); a power law past ℓ = 1535."""
    with resources.files(__package__).joinpath("cl_z0p09.txt").open() as file:
        table = np.loadtxt(file)[:, 1]
    last = len(table) - 1
    slope = np.log(table[last] / table[last - 200]) / np.log(last / (last - 200))
    return np.append(table, table[last] * (np.arange(last + 1, lmax + 1) / last) ** slope)[: lmax + 1]


def builtin_maps(nside: int, seed: int) -> tuple[Footprint, dict[str, Floats]]:
    """The footprint, in equatorial coordinates, and the raw templates on it, all positive."""
    tiles = _Tiles(seed)
    grid = ducc0.healpix.Healpix_Base(nside, "RING")
    southmost, northmost = grid.ang2pix(np.radians([[90 - 18.0, 0], [90 - 61.0, 0]]))
    candidates = np.arange(northmost, southmost)
    directions = grid.pix2vec(candidates)
    tile = scipy.spatial.KDTree(tiles.directions).query(directions)[1]
    inside = tiles.observed[tile]
    footprint = Footprint(nside, candidates[inside], np.ones(np.count_nonzero(inside)))
    templates = {name: values[tile[inside]] for name, values in tiles.conditions().items()}
    templates |= _galaxy(footprint, directions[inside], seed)

    depth = templates["depth2fwhm"] - 21.6
    templates["odds"] = 0.86 + 0.03 * depth + 0.008 * _smooth_field(footprint, seed, "odds", slope=-0.5)
    return footprint, {name: templates[name] for name in NAMES}


def _direction(ra: Floats | float, dec: Floats | float) -> Floats:
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


class _Tiles:
    """Pointings in rows of declination. Neighbours form blocks, each observed in one night."""

    def __init__(self, seed: int) -> None:
        self._rng = stream(seed, "built-in tiles")
        rows = np.arange(15, 65, TILE_DEGREES)
        counts = np.round(360 * np.cos(np.radians(rows)) / TILE_DEGREES).astype(int)
        self.dec = np.repeat(rows, counts)
        ra = np.concatenate([np.arange(count) * 360 / count for count in counts])
        self.directions = _direction(ra, self.dec)
        nights = self.directions[self._rng.choice(len(ra), len(ra) // 9, replace=False)]
        self._night = scipy.spatial.KDTree(nights).query(self.directions)[1]
        planned = np.any(
            [((ra - a) % 360 < b - a) & (self.dec > low) & (self.dec < high) for a, b, low, high in FIELDS],
            axis=0,
        )
        self.observed = planned & (self._rng.random(len(nights)) > MISSING_BLOCKS)[self._night]

    def _scatter(self, nightly: float) -> Floats:
        """Unit scatter between tiles, of which the share `nightly` is common to a night; cut at 3σ."""
        night = self._rng.standard_normal(self._night.max() + 1)[self._night]
        own = self._rng.standard_normal(len(self._night))
        return np.clip(np.sqrt(nightly) * night + np.sqrt(1 - nightly) * own, -3, 3)

    def conditions(self) -> dict[str, Floats]:
        zenith_angle = np.hypot(self.dec - OBSERVATORY_LATITUDE, 22 + 7 * self._scatter(0.6))
        airmass = 1 / np.cos(np.radians(zenith_angle))
        seeing = 1.1 * np.exp(0.17 * self._scatter(0.4))
        ncombined = np.round(5.5 * np.exp(0.25 * self._scatter(0.5)))
        texposed = 45 * ncombined * np.exp(0.1 * self._scatter(0.5))
        teffective = 0.9 * texposed * np.exp(0.11 * self._scatter(0.3))
        noise = 6 * np.exp(0.2 * self._scatter(0.6))
        depth = 21.6 - 1.086 * np.log(noise / 6) + 0.35 * np.log(teffective / 220)
        blur = np.log(seeing / 1.1)
        return {
            "zpt": 23.6 + 0.08 * self._scatter(0.7),
            "noise": noise,
            "teffective": teffective,
            "texposed": texposed,
            "ncombined": ncombined,
            "fwhmg": seeing,
            "m50s": depth + 0.4 - 0.65 * blur + 0.09 * self._scatter(0.2),
            "depth2fwhm": depth - 0.7 * blur + 0.06 * self._scatter(0.2),
            "depth3as": depth - 0.3 - 0.15 * blur + 0.06 * self._scatter(0.2),
            "airmass": airmass,
        }


def _smooth_field(footprint: Footprint, seed: int, name: str, *, slope: float) -> Floats:
    """A Gaussian field of unit variance with C_ℓ ∝ (ℓ + 10)^slope, cut softly at 3σ."""
    ell = np.arange(FIELD_LMAX + 1)
    spectrum = np.where(ell >= 2, (ell + 10.0) ** slope, 0)
    spectrum *= 4 * np.pi / ((2 * ell + 1) @ spectrum)
    transforms = Transforms(footprint, FIELD_LMAX)
    return 3 * np.tanh(
        transforms.gaussian_field(transforms.amplitudes(spectrum), stream(seed, "built-in", name)) / 3
    )


def _galaxy(footprint: Footprint, directions: Floats, seed: int) -> dict[str, Floats]:
    """Stars and dust: a disc seen through 1/sin|b|, a bulge, and cirrus."""
    disc = 1 / np.hypot(directions @ _direction(*GALACTIC_POLE), 0.2)
    inward = directions @ _direction(*GALACTIC_CENTRE)
    stars = 1500 * disc**1.5 * np.exp(0.5 * inward + 0.06 * _smooth_field(footprint, seed, "stars", slope=-1))
    ebv = 0.018 * disc * np.exp(0.33 * _smooth_field(footprint, seed, "cirrus", slope=-2.7))
    planck = 1.05 * ebv * np.exp(0.08 * _smooth_field(footprint, seed, "planck", slope=-1.8))
    return {"stars": stars, "ebv": ebv, "ebvPlanck": planck}
