"""Reads a cross-spectrum, which may be zero or negative."""

import numpy as np

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import SpectrumSource
from hybrid_mpi.files.access import option, reading
from hybrid_mpi.files.spectra.columns import read_columns
from hybrid_mpi.files.spectra.reader import Spectrum
from hybrid_mpi.files.tables import open_source, source_digest


def read_cross_spectrum(source: SpectrumSource, scale: np.ndarray, key: str) -> Spectrum:
    """At each ℓ of `scale`, which is √(C_aa C_bb). It is the ratio to `scale` that is interpolated."""
    lmax = len(scale) - 1
    with reading(key, source.path):
        table = open_source(source, key)
        columns = read_columns(table, source, key, any_shape=True)
        ell, cl = columns.ell[columns.ell > 1], columns.values[columns.ell > 1]
        if columns.convention == "dl":
            cl = cl / (ell * (ell + 1) / (2 * np.pi))
        used = slice(0, np.searchsorted(ell, lmax) + 1)
        ell, cl = ell[used], cl[used]
        if not len(ell) or not np.isfinite(cl).all():
            raise InputError(f"has no value at ℓ = {ell[~np.isfinite(cl)][0] if len(ell) else 2:g}.")
        if (ell[0] > 2 or ell[-1] < lmax) and source.extend is None:
            raise InputError(
                f"covers ℓ {ell[0]:g}–{ell[-1]:g}, but ℓ 2–{lmax} is needed. Give a longer table, "
                f'or set {option(key, "extend")} to "power-law" or "zero".'
            )
        digest = source_digest(source)
    ratios, wanted = cl / _scale_at(ell, scale), np.arange(2, lmax + 1)
    outside = 0 if source.extend == "zero" else None
    ratio = np.interp(np.log(wanted), np.log(ell), ratios, outside, outside)
    prefix, form = f"{key}: {source.path.name}", "D_ℓ" if columns.convention == "dl" else "C_ℓ"
    return Spectrum(
        np.append([0, 0], ratio) * scale,
        [
            f"{prefix}: column {columns.name} as {form} ({columns.why}), correlation coefficient "
            f"{ratio.min():.2f} to {ratio.max():.2f}"
        ],
        [f"{prefix}: {text}" for text in (*table.warnings, *columns.warnings)],
        digest,
    )


def _scale_at(ell: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A power law between multipoles, and for the one row that may lie beyond the last."""
    known = np.flatnonzero(scale > 0)
    x, y = np.log(known), np.log(scale[known])
    slope = min((y[-1] - y[len(y) // 2]) / max(x[-1] - x[len(x) // 2], 1e-9), 0)
    return np.exp(np.interp(np.log(ell), x, y) + slope * np.maximum(np.log(ell) - x[-1], 0))
