"""Mangle's polygons, as BOSS, eBOSS and SDSS publish their masks. pymangle reads them."""

import tempfile
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.access import text_blocks
from hybrid_mpi.files.formats.base import FINEST_ORDER, Columns, SkyRegions
from hybrid_mpi.files.limits import CHUNK_VALUES, MAX_POLYGON_TESTS

SAMPLING_NSIDE = 1024  # the weights are averaged over the centres of pixels at least this fine
_QUICK_TESTS = MAX_POLYGON_TESTS // 10


class MangleTable(SkyRegions):
    """A pixel's coverage is the mean of the polygons' weights over it, which BOSS uses for completeness."""

    def __init__(self, path: Path) -> None:
        super().__init__(["PIXEL", "COVERAGE"], "a Mangle mask", {})
        self._mask = _load(path)
        self.flatten(1)

    def flatten(self, nside: int) -> None:
        # Without Mangle's own pixels, every point is tested against every polygon.
        polygons = 1 if self._mask.is_pixelized and self._mask.pixelres > 0 else self._mask.npoly
        self._sampling = wanted = max(SAMPLING_NSIDE, 4 * nside)
        while 12 * self._sampling**2 * polygons > _QUICK_TESTS and self._sampling > 2 * max(nside, 64):
            self._sampling //= 2
        finding = f"is a Mangle mask of {polygons:,} polygons that is not pixelized, and so is slow to search"
        advice = "Run Mangle's `pixelize` on it."
        if 12 * self._sampling**2 * polygons > MAX_POLYGON_TESTS:
            raise InputError(f"{finding}: too slow for Nside {nside}. {advice}")
        coarse = f"{finding}. It was sampled only at Nside {self._sampling}. {advice}"
        self.warnings = [coarse] if self._sampling < wanted else []
        self.header["NSIDE"] = max(nside, self._sampling // 4)

    def contains(self, finest_pixels: np.ndarray) -> np.ndarray:
        return self._weights(2**FINEST_ORDER, finest_pixels) > 0

    def _weights(self, nside: int, pixels: np.ndarray) -> np.ndarray:
        colatitude, ra = np.degrees(ducc0.healpix.Healpix_Base(nside, "NEST").pix2ang(pixels)).T
        return np.asarray(self._mask.weight(ra, 90 - colatitude), float)

    @cached_property
    def _coverage(self) -> list[Columns]:
        """The covered pixels are kept, since a mask is read several times and sampling it is slow."""
        size, merged = 12 * self._sampling**2, (self._sampling // self.header["NSIDE"]) ** 2
        chunks = []
        for start in range(0, size, CHUNK_VALUES):
            weights = self._weights(self._sampling, np.arange(start, min(start + CHUNK_VALUES, size)))
            coverage = weights.reshape(-1, merged).mean(axis=1)
            covered = np.flatnonzero(coverage)
            chunks.append({"PIXEL": start // merged + covered, "COVERAGE": coverage[covered]})
        return chunks

    def _chunks(self, names: Sequence[str], text: Collection[str]) -> Iterator[Columns]:
        return ({name: chunk[name] for name in names} for chunk in self._coverage)


def _load(path: Path) -> Any:
    try:
        import pymangle
    except ImportError:
        raise InputError(
            "is a Mangle mask, and needs pymangle, which is not installed. Run `pip install pymangle` (it is "
            "the extra hybrid_mpi[mangle])."
        ) from None
    listed = 0
    # pymangle takes only the name of a plain file, and the user's may be compressed.
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as plain:
        for block in text_blocks(path):
            plain.write(block)
            listed += block.count("polygon") - block.count("polygons")
        plain.flush()
        try:
            mask = pymangle.Mangle(plain.name)
        except OSError:
            raise InputError(
                "is a Mangle mask that pymangle cannot read. Is it truncated? It must be in Mangle's polygon "
                "format, and pixelized by the simple scheme or not at all."
            ) from None
    if mask.npoly != listed:
        raise InputError(
            f"is a Mangle mask whose first line counts {mask.npoly:,} of its {listed:,} polygons."
        )
    return mask
