"""From a map's residuals and a design to the likelihood of the design's amplitudes."""

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.kernels import kernel
from hybrid_mpi.methods.flexible.averaging import TermLikelihood
from hybrid_mpi.methods.flexible.design import Design
from hybrid_mpi.methods.flexible.residuals import Contrast, LevelResiduals, MapResiduals
from hybrid_mpi.methods.flexible.whitening import Whitener

BLOCK = 512


def likelihood_of(
    design: Design, logarithms: Floats, residuals: MapResiduals, whitener: Whitener, form_odds: Floats
) -> TermLikelihood:
    """Build the terms' likelihood, linearised about the correction `logarithms`.

    `residuals` are those under `logarithms`.
    """
    size = len(design.columns)
    # What each form leaves for the columns to explain, were the residuals zero.
    targets = np.einsum("st,ftp->sfp", residuals.mixing, logarithms - design.offsets)
    # The likelihood takes the total's columns for the level's response to the additive lines.
    targets[0] -= residuals.mixing[0, 1] * design.parted
    contrast = np.sum(
        [_contrast_products(design, targets[1], residuals.shares, x) for x in residuals.contrasts], 0
    )
    maps = np.empty((design.columns.shape[1], len(contrast)), np.float32)
    maps[:, size:] = targets[0].T
    for start in range(0, len(maps), BLOCK):  # a block stays in the cache as it is turned
        maps[start : start + BLOCK, :size] = design.columns[:, start : start + BLOCK].T
    products = np.array([level_products(maps, len(design.offsets), residuals, whitener)[0], contrast])
    log_odds = np.log(form_odds, out=np.full(len(form_odds), -1e300), where=form_odds > 0)
    return TermLikelihood(
        grams=np.ascontiguousarray(products[:, :size, :size]),
        pulls=np.ascontiguousarray(products[:, size:, :size].swapaxes(0, 1)),
        constants=log_odds - np.einsum("sff->f", products[:, size:, size:]) / 2,
        mixing=residuals.mixing,
    )


def level_products(
    maps: Floats, targets: int, residuals: LevelResiduals, whitener: Whitener
) -> tuple[Floats, list[Floats]]:
    """The whitened products of `maps` (pixel, map), and their numbers on the largest scale and the dipole.

    The residuals are added to the last `targets` maps. `maps` is overwritten.
    """
    trust, gain = residuals.trust, residuals.gain
    # A correction keeps the map's mean, and the level is measured about its own.
    weights = gain * trust**2 / (trust @ trust)
    mean, level_mean = (
        np.array([residuals.shares, weights - weights.sum() * residuals.shares], np.float32) @ maps
    )
    _centre(maps, mean, gain.astype(np.float32), level_mean, trust.astype(np.float32))
    products, last = np.zeros((maps.shape[1], maps.shape[1])), []
    for part, level, root in zip(whitener(maps), residuals.level, residuals.level_roots, strict=True):
        for start in range(0, len(part), BLOCK):
            block = np.multiply(part[start : start + BLOCK], root, dtype=float)
            block[:, -targets:] += level[start : start + BLOCK, None]
            products += block.T @ block
        last.append(block)  # each of the two last scales is one block
    return products, last[-2:]


@kernel()
def _centre(maps: Floats, mean: Floats, gain: Floats, level_mean: Floats, trust: Floats) -> None:
    for pixel in range(len(maps)):
        row, own_gain, own_trust = maps[pixel], gain[pixel], trust[pixel]
        for index in range(len(mean)):
            row[index] = ((row[index] - mean[index]) * own_gain - level_mean[index]) * own_trust


def _contrast_products(design: Design, targets: Floats, shares: Floats, contrast: Contrast) -> Floats:
    maps = (design.additive_lines, design.columns[len(design.additive_lines) :], targets.astype(np.float32))
    means = np.concatenate([each @ shares.astype(np.float32) for each in maps]).astype(float)
    values, weights, nuisances = contrast
    products, overlaps = np.zeros((len(means), len(means))), np.zeros((len(means), len(nuisances)))
    for start in range(0, len(weights), BLOCK):
        pixels = slice(start, start + BLOCK)
        block = np.empty((len(means), len(weights[pixels])))
        _gather(maps, means, weights, start, block)
        block[-len(targets) :] += values[pixels]
        products += block @ block.T
        overlaps += block @ nuisances[:, pixels].T
    return products - overlaps @ overlaps.T


@kernel()
def _gather(stacks: tuple[Floats, ...], means: Floats, weights: Floats, start: int, block: Floats) -> None:
    """The stacks' maps from pixel `start` on, less their means and times the weights."""
    row, factors = 0, weights[start:]
    for stack in stacks:
        for index in range(len(stack)):
            values, mean = stack[index, start:], means[row]
            for pixel in range(block.shape[1]):
                block[row, pixel] = (values[pixel] - mean) * factors[pixel]
            row += 1


def step_distance(step: Floats, residuals: MapResiduals, whitener: Whitener) -> float:
    """The χ² of a change in the logarithms."""
    level, contrast = residuals.mixing @ (step - (step @ residuals.shares)[:, None])
    level *= residuals.gain
    parts = whitener((level - np.average(level, weights=residuals.trust**2)) * residuals.trust)
    total = sum(root**2 * (part @ part) for part, root in zip(parts, residuals.level_roots, strict=True))
    return float(total + np.sum((contrast * residuals.contrast_gain) ** 2))


def level_pull(residuals: MapResiduals, whitener: Whitener) -> Floats:
    """C⁻¹ times the residual map: its product with a term says how much the map asks for that term."""
    scales = [part * root for part, root in zip(residuals.level, residuals.level_roots, strict=True)]
    pull, trust = whitener.transposed(scales) * residuals.trust, residuals.trust
    pull = (pull - pull.sum() * trust**2 / (trust @ trust)) * residuals.gain
    return pull - pull.sum() * residuals.shares
