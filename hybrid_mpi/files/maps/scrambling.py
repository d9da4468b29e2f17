"""Tell whether a map would be smoother in the other pixel ordering."""

import ducc0
import numpy as np

_SAMPLES = 4000
_ROUGHER = 1.1
_SIGNIFICANCE = 6.0
_SMOOTH = 0.9  # over Nside: the mean step of a map with a few long edges, or a steady gradient


class ScrambleTest:
    """Compares each of a sample of pixels with its neighbours under both orderings, chunk by chunk."""

    def __init__(self, nside: int, *, nested: bool) -> None:
        self._nside, self._nested = nside, nested
        self._steps: list[np.ndarray] = []

    def add(self, pixels: np.ndarray, values: np.ndarray) -> None:
        """`pixels` are rising, in the file's own numbering."""
        # Sampling the empty sky would dilute a small footprint.
        filled = np.flatnonzero(np.isfinite(values) & (values != 0))
        if len(filled) == 0:
            return
        samples = _SAMPLES if self._nside <= 512 else _SAMPLES // 8
        if len(filled) > samples:
            filled = np.sort(np.random.default_rng(0).choice(filled, samples, replace=False))
        centre = pixels[filled].astype(np.int64)
        around = np.array(
            [
                ducc0.healpix.Healpix_Base(self._nside, "NEST" if nest else "RING").neighbors(centre).T[::2]
                for nest in (self._nested, not self._nested)
            ]
        )
        at = np.searchsorted(pixels, around).clip(max=len(pixels) - 1)
        neighbours = np.where(pixels[at] == around, values[at], np.nan)
        # Ranks, because templates have long tails. An unobserved neighbour is a large step.
        pooled = np.concatenate([values[filled][None], neighbours.reshape(8, -1)])
        ranks = _ranks(pooled) / np.isfinite(pooled).sum()
        steps = np.nan_to_num(np.abs(ranks[1:] - ranks[0]), nan=0.5).reshape(2, 4, -1).mean(axis=1)
        in_chunk = ((around >= pixels[0]) & (around <= pixels[-1])).all(axis=(0, 1))
        self._steps.append(steps[:, in_chunk] if 2 * in_chunk.sum() > len(centre) else steps)

    def looks_scrambled(self) -> bool:
        if not self._steps:
            return False
        stated, other = np.concatenate(self._steps, axis=1)
        if not self._nested and stated.mean() < _SMOOTH / self._nside:
            return False  # a band of latitude is smoother still as NESTED, where it is a few whole faces
        excess = stated - other
        significant = excess.mean() * np.sqrt(len(excess)) > _SIGNIFICANCE * excess.std()
        return bool(len(excess) > 20 and significant and stated.mean() > _ROUGHER * other.mean())


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 1, with the mean rank for ties; NaN stays. SciPy's is too slow to import."""
    _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[places].reshape(values.shape)
    return np.where(np.isnan(values), np.nan, ranks)
