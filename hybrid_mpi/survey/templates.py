"""From raw template values to the δM of the model: outliers, degeneracy, rescaling, standardising."""

from collections.abc import Mapping, Sequence

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, blocks
from hybrid_mpi.sky.footprint import Footprint

TRIMMED_PERCENT = 1.0
# Relative differences below these are what float32 storage does to a constant, or to a sum of templates.
CONSTANT_TOLERANCE = 2e-7
DEGENERATE_TOLERANCE = 1e-4


def outliers(values: Floats, n_sigma: float) -> Booleans:
    """Pixels more than `n_sigma` σ from the mean, both taken without the top and bottom 1% of values."""
    low, high = np.percentile(values, [TRIMMED_PERCENT, 100 - TRIMMED_PERCENT], method="nearest")
    core = values[(values >= low) & (values <= high)].astype(float, copy=False)  # squares may be huge
    beyond = np.abs(values - core.mean()) > n_sigma * core.std()
    # Cutting the rare value of a flag would leave a constant.
    if beyond.all() or np.ptp(values[~beyond]) == 0:
        return np.zeros(len(values), bool)
    return beyond


def standardise(values: Floats, footprint: Footprint) -> tuple[Floats, float]:
    """δM, of zero mean and unit variance on the footprint, and the monopole M̄ in the same unit."""
    centred = np.array(values, float)
    centred -= (mean := footprint.mean(centred))
    centred /= (sigma := np.sqrt(footprint.mean(centred**2)))
    return centred, mean / sigma


def degenerate(templates: Mapping[str, Floats], footprint: Footprint) -> dict[str, str]:
    """The templates that add nothing to those before them, each with the reason."""
    names, reasons, kept = list(templates), {}, list[int]()
    covariance = _covariance(list(templates.values()), footprint)
    sigmas = np.sqrt(covariance.diagonal()).clip(min=1e-300)
    correlations = covariance / sigmas / sigmas[:, None]
    for index, (name, values) in enumerate(templates.items()):
        low, high = float(values.min()), float(values.max())
        if high - low <= CONSTANT_TOLERANCE * max(-low, high):
            reasons[name] = "is constant on the footprint"
            continue
        overlaps = correlations[index, kept]
        shares = np.linalg.solve(correlations[np.ix_(kept, kept)], overlaps)
        if 1 - shares @ overlaps < DEGENERATE_TOLERANCE**2:
            parts = [repr(names[at]) for at, share in zip(kept, shares, strict=True) if abs(share) > 1e-3]
            reasons[name] = ("repeats " if len(parts) == 1 else "is a sum of ") + " and ".join(parts)
        else:
            kept.append(index)
    return reasons


def _covariance(maps: Sequence[Floats], footprint: Footprint) -> Floats:
    """It goes through the pixels in blocks, so that no map is copied whole."""
    means, covariance = (
        np.array([footprint.mean(values) for values in maps]),
        np.zeros((len(maps), len(maps))),
    )
    for part in blocks(footprint.size):
        block = np.array([values[part] for values in maps]) - means[:, None]
        block *= np.sqrt(footprint.weights[part])
        covariance += block @ block.T
    return covariance


def power_law_index(values: Floats, counts: Floats, footprint: Footprint) -> float:
    """α_s of n_obs ∝ M^α_s, by Poisson regression, which empty pixels do not upset. M must be positive."""
    logarithm = np.log(values, dtype=float)
    logarithm -= footprint.mean(logarithm)
    logarithm /= (sigma := np.sqrt(footprint.mean(logarithm**2)))
    target, ends, slope = counts @ logarithm / counts.sum(), np.array([logarithm.min(), logarithm.max()]), 0.0
    for _ in range(100):
        moments, highest = np.zeros(3), (slope * ends).max()
        for part in blocks(footprint.size):
            own = logarithm[part]
            share = footprint.coverage[part] * np.exp(slope * own - highest)
            moments += share.sum(), share @ own, (share * own) @ own
        mean, square = moments[1:] / moments[0]
        step = np.clip((target - mean) / max(square - mean**2, 1e-300), -0.25, 0.25)
        slope += step
        if abs(step) < 1e-12:
            break
    return float(slope / sigma)


def rescale(values: Floats, index: float, how: str) -> Floats:
    """M^(1/|α_s|) where |α_s| > 1 ("paper"), or ±(M/⟨M⟩)^α_s ("linear"). Both rise with M."""
    if how == "paper" and abs(index) > 1:
        return values ** (1 / abs(index))
    if how == "linear" and abs(index) > 1e-6:
        return float(np.sign(index)) * (values / values.mean()) ** index
    return values
