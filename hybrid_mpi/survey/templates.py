"""From raw template values to the δM of the model: outliers, degeneracy, rescaling, standardising."""

from collections.abc import Mapping

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.sky.footprint import Footprint

TRIMMED_PERCENT = 1.0
# Relative differences below these are what float32 storage does to a constant, or to a sum of templates.
CONSTANT_TOLERANCE = 2e-7
DEGENERATE_TOLERANCE = 1e-4


def outliers(values: Floats, n_sigma: float) -> Booleans:
    """Pixels more than `n_sigma` σ from the mean, both taken without the top and bottom 1% of values."""
    low, high = np.percentile(values, [TRIMMED_PERCENT, 100 - TRIMMED_PERCENT], method="nearest")
    core = values[(values >= low) & (values <= high)]
    beyond = np.abs(values - core.mean()) > n_sigma * core.std()
    # Cutting the rare value of a flag would leave a constant.
    if beyond.all() or np.ptp(values[~beyond]) == 0:
        return np.zeros(len(values), bool)
    return beyond


def standardise(values: Floats, footprint: Footprint) -> tuple[Floats, float]:
    """δM, of zero mean and unit variance on the footprint, and the monopole M̄ in the same unit."""
    mean = footprint.mean(values)
    sigma = np.sqrt(footprint.mean((values - mean) ** 2))
    return (values - mean) / sigma, mean / sigma


def degenerate(templates: Mapping[str, Floats], footprint: Footprint) -> dict[str, str]:
    """The templates that add nothing to those before them, each with the reason."""
    reasons: dict[str, str] = {}
    kept: dict[str, Floats] = {}
    gram = np.zeros((0, 0))
    for name, values in templates.items():
        if np.ptp(values) <= CONSTANT_TOLERANCE * np.abs(values).max():
            reasons[name] = "is constant on the footprint"
            continue
        unit, _ = standardise(values, footprint)
        overlaps = np.array([footprint.mean(unit * other) for other in kept.values()])
        shares = np.linalg.solve(gram, overlaps)
        if 1 - shares @ overlaps < DEGENERATE_TOLERANCE**2:
            parts = [repr(other) for other, share in zip(kept, shares, strict=True) if abs(share) > 1e-3]
            reasons[name] = ("repeats " if len(parts) == 1 else "is a sum of ") + " and ".join(parts)
        else:
            kept[name] = unit
            gram = np.block([[gram, overlaps[:, None]], [overlaps, 1.0]])
    return reasons


def power_law_index(values: Floats, counts: Floats, footprint: Footprint) -> float:
    """α_s of n_obs ∝ M^α_s, by Poisson regression, which empty pixels do not upset. M must be positive."""
    logarithm, _ = standardise(np.log(values), footprint)
    target = counts @ logarithm / counts.sum()
    slope = 0.0
    for _ in range(100):
        exponent = slope * logarithm
        share = footprint.coverage * np.exp(exponent - exponent.max())
        share /= share.sum()
        mean = share @ logarithm
        step = np.clip((target - mean) / (share @ (logarithm - mean) ** 2), -0.25, 0.25)
        slope += step
        if abs(step) < 1e-12:
            break
    return float(slope / footprint.mean(logarithm * np.log(values)))


def rescale(values: Floats, index: float, how: str) -> Floats:
    """M^(1/|α_s|) where |α_s| > 1 ("paper"), or ±(M/⟨M⟩)^α_s ("linear"). Both rise with M."""
    if how == "paper" and abs(index) > 1:
        return values ** (1 / abs(index))
    if how == "linear" and abs(index) > 1e-6:
        return float(np.sign(index)) * (values / values.mean()) ** index
    return values
