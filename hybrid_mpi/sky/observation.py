"""A galaxy map as a method sees it, and the Poisson sampling that makes one from a density."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.sky.footprint import Footprint

NOTABLE_CLIPPING = 1e-3
SCENARIOS_NAMED = 5


@dataclass(frozen=True, eq=False)
class Observation:
    """A galaxy map as a method sees it.

    Parameters
    ----------
    density : array
        The counts over n̄ in each pixel of the footprint, corrected for coverage.
    noise : array or None
        The variance of its shot noise in each pixel, if it has any.

    Examples
    --------
    >>> counts = np.array([8, 12])
    >>> hybrid_mpi.Observation(counts / 10, noise=counts / 10**2).density
    array([0.8, 1.2])
    """

    density: Floats
    noise: Floats | None = None

    @classmethod
    def from_counts(
        cls,
        counts: Floats,
        footprint: Footprint,
        mean_count: float,
        variance: Floats | None = None,
        *,
        dtype: type = float,
    ) -> "Observation":
        """Make an observation from a map of counts.

        `mean_count` is n̄ per whole pixel; `variance` is Σw² where the galaxies are weighted. The maps have
        the precision `dtype`.
        """
        expected = np.multiply(mean_count, footprint.coverage, dtype=dtype)
        density = np.divide(counts, expected, dtype=dtype)
        expected **= 2
        return cls(density, np.divide(counts if variance is None else variance, expected, dtype=dtype))

    def copy(self) -> "Observation":
        """Return a copy for a method, which may spoil what it is given."""
        return self.divided_by(1.0)

    def divided_by(self, divisor: Floats | float) -> "Observation":
        return Observation(self.density / divisor, None if self.noise is None else self.noise / divisor**2)

    def corrected(self, multiplicative: Floats, additive: Floats) -> "Observation":
        """density/multiplicative − additive, with the shot noise that the division leaves."""
        noise = None if self.noise is None else self.noise / multiplicative**2
        return Observation(self.density / multiplicative - additive, noise)


def observe(
    density: Floats,
    footprint: Footprint,
    mean_count: float | None,
    rng: np.random.Generator,
    sample: Callable[[Floats], Floats] | None = None,
) -> Observation:
    """A Poisson sample of `density`, clipped at zero; without a mean count, `density` itself.

    `sample` turns the expected counts into counts, in place of `rng`.
    """
    if mean_count is None:
        return Observation(density)
    counts = (sample or rng.poisson)(mean_count * footprint.coverage * np.maximum(density, 0))
    return Observation.from_counts(np.asarray(counts, float), footprint, mean_count)


def clipping_warnings(shares: Mapping[str, float]) -> list[str]:
    """What to say where `observe` clips. `shares` holds the clipped share of the area, by scenario."""
    clipped = sorted(
        (name for name in shares if shares[name] > NOTABLE_CLIPPING), key=lambda name: -shares[name]
    )
    if not clipped:
        return []
    listed = ", ".join(f"{name!r} ({shares[name]:.1%})" for name in clipped[:SCENARIOS_NAMED])
    more = f" and {len(clipped) - SCENARIOS_NAMED} more" if len(clipped) > SCENARIOS_NAMED else ""
    return [
        f"Negative expected counts are clipped at zero in a part of the area in the scenario {listed}{more}. "
        "Less is injected there than was asked for, so every method will seem biased. Use a smaller ε, or "
        "mocks without shot noise."
    ]
