"""From a map's residuals and a design to the likelihood of the design's amplitudes."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.methods.flexible.averaging import Likelihood
from hybrid_mpi.methods.flexible.design import Design
from hybrid_mpi.methods.flexible.residuals import Residuals
from hybrid_mpi.methods.flexible.whitening import Whitener

BLOCK = 2048


def likelihood_of(
    design: Design, logarithms: Floats, residuals: Residuals, whitener: Whitener, with_contrast: bool
) -> Likelihood:
    """`residuals` are those under `logarithms`. Without the contrast, nothing is learnt of the split."""
    size, forms = len(design.columns), len(design.offsets)
    mixing = residuals.mixing
    # What each form leaves for the columns to explain, were the residuals zero.
    targets = np.einsum("st,ftp->sfp", mixing, logarithms - design.offsets)
    maps = np.empty((design.columns.shape[1], size + forms + 1), np.float32)
    maps[:, :size] = design.columns.T
    maps[:, size:-1] = targets[0].T
    maps[:, -1] = 0
    # A correction keeps the map's mean. That of the soft logarithm is free: the last map stands for it.
    maps -= residuals.shares.astype(np.float32) @ maps
    maps *= (residuals.gain * residuals.trust).astype(np.float32)[:, None]
    maps[:, -1] = residuals.trust
    targets[1] -= (targets[1] @ residuals.shares)[:, None]

    products = np.zeros((2, size + forms + 1, size + forms + 1))
    for part, level, root in zip(whitener(maps), residuals.level, residuals.level_roots, strict=True):
        for start in range(0, len(part), BLOCK):
            block = part[start : start + BLOCK].astype(float)
            block[:, size:-1] += level[start : start + BLOCK, None] / root
            products[0] += root**2 * (block.T @ block)
    if with_contrast:
        overlaps = np.zeros((len(residuals.nuisances), maps.shape[1]))
        roots = residuals.contrast_root / residuals.trust
        for start in range(0, len(maps), BLOCK):
            rows = slice(start, start + BLOCK)
            block = maps[rows] * roots[rows, None]
            seen = targets[1, :, rows] * (residuals.contrast_root * residuals.gain)[rows]
            block[:, size:-1] = (seen + residuals.contrast[rows]).T
            products[1] += block.T @ block
            overlaps += residuals.nuisances[:, rows] @ block
        products[1] -= overlaps.T @ overlaps
    products[0] -= np.outer(products[0, -1], products[0, -1]) / (products[0, -1, -1] + 100)
    return Likelihood(
        grams=np.ascontiguousarray(products[:, :size, :size]),
        pulls=np.ascontiguousarray(products[:, size:-1, :size].swapaxes(0, 1)),
        constants=-np.einsum("sff->f", products[:, size:-1, size:-1]) / 2,
        mixing=mixing,
    )


def level_pull(residuals: Residuals, whitener: Whitener) -> Floats:
    """C⁻¹ times the residual map: its product with a term says how much the map asks for that term."""
    scales = [part * root for part, root in zip(residuals.level, residuals.level_roots, strict=True)]
    pull = whitener.transposed(scales) * residuals.trust * residuals.gain
    return pull - pull.sum() * residuals.shares
