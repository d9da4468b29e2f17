"""Finds out whether a mask counts partly observed pixels as whole ones."""

from collections.abc import Iterable

import ducc0
import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers, blocks
from hybrid_mpi.sky.footprint import Footprint

DEPLETED_BELOW = 0.9
SIGNIFICANCE = 5.0
MIN_PIXELS = 30
SAMPLE = 20_000  # pixels that are enough to fit the templates to
KNOTS = (0.05, 0.25, 0.5, 0.75, 0.95)  # the quantiles of a template at which its response may bend
SLOPE_PRIOR = 0.1  # σ of the slope of ln(density) against δM, and of its change at a knot
REACH = 6.0  # in σ of a template: a response is taken to be flat beyond


def depleted_edge(
    counts: Floats, footprint: Footprint, templates: Iterable[Floats] = ()
) -> tuple[Booleans, float] | None:
    """The pixels on the footprint's edge and their density over their inner neighbours', if clearly low.

    Such a rim is a sharp feature that the regression would read as a template's doing. But masks are often
    cut where a template gets bad, so it must still be low after what the `templates` do further in.
    """
    grid, pixels = ducc0.healpix.Healpix_Base(footprint.nside, "RING"), footprint.pixels
    inside = np.zeros(grid.npix() + 1, bool)
    inside[pixels] = inside[-1] = True  # a few pixels have seven neighbours, and −1 for the eighth
    on_edge = np.concatenate([~inside[grid.neighbors(pixels[x])].all(axis=1) for x in blocks(len(pixels))])
    edge = np.flatnonzero(on_edge)
    around = np.setdiff1d(grid.neighbors(pixels[edge]), np.append(-1, pixels[edge]))
    inner = np.searchsorted(pixels, around[inside[around]])
    if min(len(edge), len(inner)) < MIN_PIXELS:
        return None
    density, rim = counts / footprint.coverage, np.append(edge, inner)

    def clearly_low(expected: Floats) -> float | None:
        levels = map(_level, (density[edge], density[inner]), np.split(expected, [len(edge)]))
        (outside, error), (within, inner_error) = levels
        limit = min(DEPLETED_BELOW * within, within - SIGNIFICANCE * np.hypot(error, inner_error))
        return outside / within if outside < limit else None

    if clearly_low(np.ones(len(rim))) is None:
        return None
    ratio = clearly_low(_response(density, footprint.coverage, templates, ~on_edge, rim))
    return None if ratio is None else (on_edge, ratio)


def _level(density: Floats, expected: Floats) -> tuple[float, float]:
    """The mean of `density` over that of `expected`, and its error."""
    level = density.sum() / expected.sum()
    return float(level), float(np.linalg.norm(density - level * expected) / expected.sum())


def _response(
    density: Floats, coverage: Floats, templates: Iterable[Floats], known: Booleans, wanted: Integers
) -> Floats:
    """The `wanted` pixels' relative density, by a product of one curve a template that fits the `known`."""
    # Imported here because it is slow to load, and most edges are whole.
    from sklearn.linear_model import PoissonRegressor

    sample = np.flatnonzero(known)
    if len(sample) > SAMPLE:
        sample = np.random.default_rng(0).choice(sample, SAMPLE, replace=False)
    varying = [values for values in templates if np.ptp(values[sample])]
    observed = density[sample].clip(min=0)
    if not varying or not np.ptp(observed):
        return np.ones(len(wanted))
    observed /= observed.mean()

    def terms(values: Floats, where: Integers) -> Floats:
        """A line, and a ramp outwards from each knot."""
        known, chosen = values[sample].astype(float), values[where].astype(float)
        core = known.clip(*np.quantile(known, [0.01, 0.99]))
        unit, chosen = ((x - core.mean()) / (core.std() or known.std()) for x in (known, chosen))
        knots, chosen = np.quantile(unit, KNOTS), chosen.clip(-REACH, REACH)
        ramps = [
            (chosen - x if q >= 0.5 else x - chosen).clip(min=0) for q, x in zip(KNOTS, knots, strict=True)
        ]
        return np.array([chosen, *ramps])

    penalty = observed.var() / len(sample) / SLOPE_PRIOR**2
    model = PoissonRegressor(alpha=penalty, solver="newton-cholesky", tol=1e-6)
    model.fit(np.vstack([terms(values, sample) for values in varying]).T, observed, coverage[sample])
    slopes = model.coef_.reshape(len(varying), -1)
    return np.exp(sum(own @ terms(values, wanted) for own, values in zip(slopes, varying, strict=True)))
